import { spawn } from "node:child_process";
import type { Writable } from "node:stream";
import { inBackground } from "./async.js";
import { type ByteSource, chunksOf, collect } from "./bytes.js";
import { throwIfAborted } from "./errors.js";
import { isCurrentFolder } from "./paths.js";
import { encodeText } from "./text.js";

/** Environment variables; `undefined` means unset. */
export type Environment = Readonly<Record<string, string | undefined>>;

export interface ProgramOptions {
  readonly cwd?: string;
  readonly env?: Environment;
  readonly input?: ByteSource | string;
  readonly signal?: AbortSignal;
  readonly onStderr?: (text: string) => void;
  readonly onSpawn?: (pid: number) => void;
}

export interface ProgramExit {
  /** Null when a signal ended the program. */
  readonly code: number | null;
  /** The end of what it wrote to standard error. */
  readonly stderr: string;
}

const KEPT_STDERR = 64 * 1024;
const KILL_AFTER_MS = 2000;

/**
 * Runs a program without a shell, yields its output and returns how it ended. If the input fails, the signal fires or
 * the caller leaves the loop, the program is ended and waited for.
 */
export async function* streamProgram(
  program: string,
  args: readonly string[],
  options: ProgramOptions,
): AsyncGenerator<Buffer, ProgramExit> {
  const { cwd, env, input, signal, onStderr } = options;
  throwIfAborted(signal);
  const child = spawn(program, args, { cwd: isCurrentFolder(cwd) ? undefined : cwd, env, windowsHide: true });
  if (child.pid !== undefined) options.onSpawn?.(child.pid);
  let failure: { error: unknown } | undefined;
  let stderr = "";
  let ended = false;
  const closed = new Promise<number | null>((resolve) => child.once("close", resolve));
  const stop = (): void => {
    if (ended) return;
    child.kill();
    setTimeout(() => child.kill("SIGKILL"), KILL_AFTER_MS).unref();
    // A grandchild may hold the pipes open for ever.
    child.stdout.destroy();
    child.stderr.destroy();
  };
  const fail = (error: unknown): void => {
    failure ??= { error };
    stop();
  };
  child.on("error", fail);
  child.stderr.setEncoding("utf8").on("data", (text: string) => {
    stderr = (stderr + text).slice(-KEPT_STDERR);
    try {
      onStderr?.(text);
    } catch (error) {
      fail(error);
    }
  });
  signal?.addEventListener("abort", stop);
  const fed = inBackground(feed(child.stdin, input).catch(fail));
  try {
    try {
      yield* child.stdout;
    } catch (error) {
      fail(error);
    }
    const code = await closed;
    ended = true;
    throwIfAborted(signal);
    // An input that checks itself at its end must be heard, even if the program was content with less.
    if (code === 0) await fed;
    if (failure) throw failure.error;
    return { code, stderr };
  } finally {
    signal?.removeEventListener("abort", stop);
    stop();
    await closed;
  }
}

/** Reads a running program's output whole. */
export async function collectProgram(
  running: AsyncGenerator<Buffer, ProgramExit>,
): Promise<ProgramExit & { readonly stdout: Buffer }> {
  let exit: ProgramExit = { code: null, stderr: "" };
  async function* output(): AsyncGenerator<Buffer> {
    exit = yield* running;
  }
  const stdout = await collect(output());
  return { ...exit, stdout };
}

/** Whether a program could not even be started. */
export function isSpawnFailure(error: unknown): boolean {
  return error instanceof Error && "syscall" in error && String(error.syscall).startsWith("spawn");
}

async function feed(stdin: Writable, input: ByteSource | string | undefined): Promise<void> {
  // A program that stops reading explains itself through its exit code.
  stdin.on("error", () => {});
  if (typeof input === "string") stdin.write(encodeText(input));
  else if (input) {
    for await (const chunk of chunksOf(input)) {
      if (await new Promise((resolve) => stdin.write(chunk, resolve))) return;
    }
  }
  stdin.end();
}
