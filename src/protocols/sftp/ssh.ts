import { type ChildProcessWithoutNullStreams, spawn } from "node:child_process";
import type { Socket } from "node:net";
import { endsWithin, once } from "../../support/async.js";
import { isCurrentFolder } from "../../support/paths.js";
import type { Environment, ProgramExit } from "../../support/process.js";
import { endTree } from "../../support/process-tree.js";
import type { SshCommand } from "./ssh-command.js";

const KEPT_STDERR = 16 * 1024;
/** How long ssh gets to log out. */
const LOG_OUT_MS = 1000;
/** A shared connection's master can hold the pipes open long after ssh has ended. */
const LAST_OUTPUT_MS = 200;

const running = new Set<ChildProcessWithoutNullStreams>();
const killAtExit = once(() =>
  process.on("exit", () => {
    for (const child of running) child.kill();
  }),
);

interface SshOptions {
  readonly cwd: string;
  readonly env: Environment;
  readonly onData: (chunk: Buffer) => void;
  readonly onStderr: (text: string) => void;
}

/** A running ssh. It stays in our process group, so that it can ask its questions on the terminal. */
export class Ssh {
  /** Resolves once it has ended and its output has been read. */
  readonly ended: Promise<ProgramExit>;
  readonly #child: ChildProcessWithoutNullStreams;
  readonly #exited: Promise<number | null>;
  #isEnding = false;

  constructor({ program, args }: SshCommand, { cwd, env, onData, onStderr }: SshOptions) {
    const child = spawn(program, args, { cwd: isCurrentFolder(cwd) ? undefined : cwd, env, windowsHide: true });
    this.#child = child;
    running.add(child);
    killAtExit();
    let stderr = "";
    // A program that stops reading explains itself when it ends.
    for (const pipe of this.#pipes) pipe.on("error", () => {});
    child.stdout.on("data", onData);
    child.stderr.setEncoding("utf8").on("data", (text: string) => {
      stderr = (stderr + text).slice(-KEPT_STDERR);
      onStderr(text);
    });
    const closed = new Promise((resolve) => child.once("close", resolve));
    this.#exited = new Promise((resolve) => {
      child.once("exit", resolve).on("error", (error) => {
        stderr += error.message;
        // As a shell reports a program that it cannot run.
        resolve(127);
      });
    });
    this.ended = this.#exited.then(async (code) => {
      running.delete(child);
      await endsWithin(LAST_OUTPUT_MS, closed);
      for (const pipe of this.#pipes) pipe.destroy();
      return { code, stderr };
    });
    child.stdout.once("end", () => this.end());
  }

  send(pieces: readonly Uint8Array[]): void {
    const { stdin } = this.#child;
    // Requests that are made together travel together.
    stdin.cork();
    for (const piece of pieces) stdin.write(piece);
    process.nextTick(() => stdin.uncork());
  }

  /** An idle connection must not keep a program alive that has forgotten to close it. */
  setBusy(isBusy: boolean): void {
    for (const handle of [this.#child, ...this.#pipes]) handle[isBusy || this.#isEnding ? "ref" : "unref"]();
  }

  /** Ends ssh, and all that it has started unless it logs out in time. */
  async end(graceMs: number = LOG_OUT_MS): Promise<void> {
    this.#isEnding = true;
    this.setBusy(true);
    this.#child.stdin.end();
    await endsWithin(graceMs, this.#exited);
    if (running.has(this.#child) && this.#child.pid !== undefined) {
      await endTree(this.#child.pid);
      this.#child.kill("SIGKILL");
    }
    await this.ended;
  }

  get #pipes(): Socket[] {
    return [this.#child.stdin, this.#child.stdout, this.#child.stderr] as Socket[];
  }
}
