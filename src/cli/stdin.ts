const NEWLINE = 0x0a;

/** The lines of standard input, as bytes, until it ends or the signal fires. Node's readline costs more to start. */
export async function* readLines(signal: AbortSignal): AsyncGenerator<Buffer> {
  const stop = (): unknown => process.stdin.destroy();
  signal.addEventListener("abort", stop);
  let rest: Buffer = Buffer.alloc(0);
  try {
    if (signal.aborted) return;
    for await (const chunk of process.stdin) {
      rest = Buffer.concat([rest, chunk]);
      for (let end = rest.indexOf(NEWLINE); end >= 0; end = rest.indexOf(NEWLINE)) {
        yield rest.subarray(0, end);
        rest = rest.subarray(end + 1);
      }
    }
    if (rest.length > 0) yield rest;
  } catch (error) {
    if (!signal.aborted) throw error;
  } finally {
    signal.removeEventListener("abort", stop);
  }
}
