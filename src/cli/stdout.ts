// Standard output carries git's protocol, or a command's result. A plug-in's stray line there would be read as a ref.
import childProcess, { type StdioOptions } from "node:child_process";
import fs from "node:fs";
import { syncBuiltinESMExports } from "node:module";
import { once } from "../support/async.js";

const WRITERS = ["write", "writev", "writeFile", "appendFile"].flatMap((name) => [name, `${name}Sync`]);

/** Gives the real standard output. Whatever else this process prints from now on goes to standard error. */
export const reserveStdout: () => NodeJS.WriteStream = once(() => {
  const { stdout } = process;
  Object.defineProperty(process, "stdout", { get: () => process.stderr });
  // Node has no dup2, so the descriptor is changed in each call that takes one.
  mapArguments(fs, WRITERS, ([file, ...rest]) => [file === 1 ? 2 : file, ...rest]);
  mapArguments(childProcess, ["spawnSync", "execSync", "execFileSync"], (args) => args.map(withoutStdout));
  mapArguments(childProcess.ChildProcess.prototype, ["spawn"], (args) => args.map(withoutStdout));
  syncBuiltinESMExports();
  return stdout;
});

function mapArguments(owner: object, names: readonly string[], map: (args: unknown[]) => unknown[]): void {
  const apply = (call: () => unknown, self: unknown, args: unknown[]): unknown => Reflect.apply(call, self, map(args));
  for (const name of names) Reflect.set(owner, name, new Proxy(Reflect.get(owner, name), { apply }));
}

function withoutStdout(options: unknown): unknown {
  const given: StdioOptions | undefined = Object(options).stdio;
  const stdio = given === "inherit" ? [0, 1, 2] : given;
  if (!Array.isArray(stdio)) return options;
  return { ...Object(options), stdio: stdio.map((to, fd) => ((to === "inherit" ? fd : to) === 1 ? 2 : to)) };
}
