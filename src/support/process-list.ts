// Other processes of this machine. Containers often have no `ps`, and other systems no /proc.
import { execFileSync } from "node:child_process";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { hasCode } from "./errors.js";
import { decodeText, splitLines } from "./text.js";

const PS_FLAGS = ["-A", "-o", "pid=", "-o", "state=", "-o", "ppid="];

const hasProc = (): boolean => existsSync("/proc/self/stat");

/** Each live process. */
export function readProcesses(): Map<number, { parent: number; stopped: boolean }> {
  const rows = hasProc()
    ? readdirSync("/proc")
        .filter((name) => /^\d+$/.test(name))
        .map((pid) => attempt(() => readFileSync(`/proc/${pid}/stat`, "latin1")).replace(/\(.*\)/s, ""))
    : splitLines(attempt(() => execFileSync("ps", PS_FLAGS, { stdio: "pipe" }).toString()));
  const fields = rows.map((row) => row.trim().split(/\s+/, 3));
  return new Map(
    fields
      .filter(([, state = "Z"]) => !state.startsWith("Z"))
      .map(([pid, state = "", parent]) => [Number(pid), { parent: Number(parent), stopped: /^t/i.test(state) }]),
  );
}

/** A process's program and arguments; none if they cannot be read. `ps` does not show which spaces are part of a word. */
export function readCommandLine(pid: number): string[] {
  if (hasProc())
    return attempt(() => decodeText(readFileSync(`/proc/${pid}/cmdline`)))
      .split("\0")
      .slice(0, -1);
  const flags = ["-ww", "-o", "args=", "-p", String(pid)];
  return attempt(() => execFileSync("ps", flags, { stdio: "pipe" }).toString()).match(/\S+/g) ?? [];
}

export function isRunning(pid: number): boolean {
  try {
    process.kill(pid, 0);
  } catch (error) {
    return hasCode(error, "EPERM");
  }
  // A process that has ended takes signals until it is reaped, which in a container may be never.
  const processes = readProcesses();
  return processes.size === 0 || processes.has(pid);
}

/** A process may end at any moment. */
export function attempt(call: () => string): string {
  try {
    return call();
  } catch {
    return "";
  }
}
