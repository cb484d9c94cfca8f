// ssh, git's http helper and hooks outlive a parent that is killed. A process group of their own would take them all
// at once, but would also cut them off from the terminal, where they ask for passwords.
import { sleep } from "./async.js";
import { abortErrorOf, throwIfAborted } from "./errors.js";
import { type ProgramExit, type ProgramOptions, streamProgram } from "./process.js";
import { attempt, readProcesses } from "./process-list.js";

/** How long the others get to notice that the first process is gone, and then to obey SIGTERM. */
const STEPS = [
  ["SIGCONT", 300],
  ["SIGTERM", 2000],
  ["SIGKILL", 2000],
] as const;
const POLL_MS = 20;
const MAX_SCANS = 50;

export interface TreeOptions extends ProgramOptions {
  readonly onStdout?: (chunk: Buffer) => void;
}

export interface TreeResult extends ProgramExit {
  readonly stdout: Buffer;
}

/** Runs a program to its end. If the signal fires or a listener throws, the program and all that it started are ended. */
export async function runTree(program: string, args: readonly string[], options: TreeOptions): Promise<TreeResult> {
  const { signal } = options;
  throwIfAborted(signal);
  const stop = new AbortController();
  let root: number | undefined;
  let failure: { error: unknown; ended: Promise<void> | undefined } | undefined;
  const fail = (error: unknown): void => {
    failure ??= { error, ended: root === undefined ? undefined : endTree(root) };
    stop.abort();
  };
  const abort = (): void => signal && fail(abortErrorOf(signal));
  const notify = <T>(listener: ((value: T) => void) | undefined, value: T): void => {
    try {
      listener?.(value);
    } catch (error) {
      fail(error);
    }
  };
  const running = streamProgram(program, args, {
    ...options,
    signal: stop.signal,
    onStderr: (text: string): void => notify(options.onStderr, text),
    onSpawn(pid: number): void {
      root = pid;
    },
  });
  signal?.addEventListener("abort", abort);
  try {
    const chunks: Buffer[] = [];
    for (let next = await running.next(); ; next = await running.next()) {
      if (next.done) return { ...next.value, stdout: Buffer.concat(chunks) };
      chunks.push(next.value);
      notify(options.onStdout, next.value);
    }
  } catch (error) {
    await failure?.ended;
    throw failure ? failure.error : error;
  } finally {
    signal?.removeEventListener("abort", abort);
  }
}

/** Its first part is synchronous: the tree must be known before the root dies and its children are orphaned. */
export async function endTree(root: number): Promise<void> {
  // An id that is no longer our child's may already belong to a stranger.
  if (readProcesses().get(root)?.parent !== process.pid) return;
  const tree = new Set([root]);
  // A stopped process starts no other, but one that is forking finishes that first. So the tree is whole only when it
  // is listed after all its members were seen stopped. Some never are, such as a parent that waits in vfork.
  for (let stoppedScans = 0, scans = 0; stoppedScans < 2 && scans < MAX_SCANS; scans++) {
    signalAll(tree, "SIGSTOP");
    stoppedScans = updateTree(tree) ? stoppedScans + 1 : 0;
  }
  signalAll([root], "SIGTERM");
  for (const [signal, graceMs] of STEPS) {
    signalAll(tree, signal);
    for (let waited = 0; waited < graceMs && tree.size > 0; waited += POLL_MS) {
      await sleep(POLL_MS);
      updateTree(tree);
    }
  }
}

/** Adds new children, and drops those that have ended. Tells whether all are stopped. */
function updateTree(tree: Set<number>): boolean {
  const processes = readProcesses();
  for (const member of tree) {
    for (const [pid, { parent }] of processes) if (parent === member) tree.add(pid);
    if (!processes.has(member)) tree.delete(member);
  }
  return [...tree].every((member) => processes.get(member)?.stopped);
}

function signalAll(pids: Iterable<number>, signal: NodeJS.Signals): void {
  for (const pid of pids) attempt(() => String(process.kill(pid, signal)));
}
