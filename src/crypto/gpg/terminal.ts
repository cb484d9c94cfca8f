import { execFileSync } from "node:child_process";
import { closeSync, existsSync, openSync, readdirSync, readFileSync, statSync } from "node:fs";
import type { Environment } from "../../support/process.js";

/**
 * Names the terminal on which pinentry may ask, as `GPG_TTY` does. By itself gpg looks only at its standard input,
 * which is our pipe. `/dev/tty` will not do, since pinentry belongs to the agent's session.
 */
export function findTerminal({ GPG_TTY }: Environment): string | undefined {
  // Shell prompts that fetch in the background empty it on purpose. "not a tty" and closed terminals are accidents.
  const isUsable = GPG_TTY && GPG_TTY !== "/dev/tty" && existsSync(GPG_TTY);
  if (GPG_TTY === "" || process.platform === "win32" || isUsable) return GPG_TTY;
  try {
    closeSync(openSync("/dev/tty", "r"));
    return existsSync("/proc/self/stat") ? terminalByProc() : terminalByPs();
  } catch {
    return undefined;
  }
}

function terminalByProc(): string | undefined {
  // After the command's name: state, parent, process group, session, terminal (proc(5)).
  const stat = readFileSync("/proc/self/stat", "latin1");
  const device = Number(stat.slice(stat.lastIndexOf(")") + 2).split(" ")[4]);
  return ["/dev/pts", "/dev"]
    .flatMap((folder) => (existsSync(folder) ? readdirSync(folder).map((name) => `${folder}/${name}`) : []))
    .filter((path) => /^\/dev\/(?:pts\/|tty|console|hvc)/.test(path))
    .find((path) => statSync(path, { throwIfNoEntry: false })?.rdev === device);
}

function terminalByPs(): string | undefined {
  const name = execFileSync("ps", ["-o", "tty=", "-p", String(process.pid)], {
    encoding: "utf8",
    stdio: "pipe",
  }).trim();
  return name ? [`/dev/${name}`, `/dev/tty${name}`].find((path) => existsSync(path)) : undefined;
}
