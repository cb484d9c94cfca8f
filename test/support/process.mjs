import { spawn } from "node:child_process";

const running = new Set();

/**
 * Starts a command in a process group of its own. The promise gives { code, signal, stdout, stderr, bytes }
 * whatever the exit status, and has a `kill(signal)` that reaches the command's children too.
 */
export function run(command, args, { cwd, env, input } = {}) {
  const child = spawn(command, args, { cwd, env, detached: true });
  const stdout = [];
  const stderr = [];
  child.stdout.on("data", (chunk) => stdout.push(chunk));
  child.stderr.on("data", (chunk) => stderr.push(chunk));
  child.stdin.on("error", () => {}).end(input);
  const result = new Promise((resolve, reject) => {
    child.on("error", reject).on("close", (code, signal) => {
      running.delete(result);
      const bytes = Buffer.concat(stdout);
      resolve({ code, signal, bytes, stdout: bytes.toString(), stderr: Buffer.concat(stderr).toString() });
    });
  });
  const kill = (signal = "SIGKILL") => {
    try {
      if (running.has(result)) process.kill(-child.pid, signal);
    } catch (error) {
      if (error.code !== "ESRCH") throw error;
    }
  };
  if (child.pid) running.add(result);
  return Object.assign(result, { pid: child.pid, kill });
}

/** Runs a command that must succeed, and gives its output without the last line break. */
export async function output(command, args, options) {
  const { code, signal, stdout, stderr } = await run(command, args, options);
  if (code !== 0) throw new Error(`${[command, ...args].join(" ")} ended with ${code ?? signal}\n${stderr}${stdout}`);
  return stdout.replace(/\n$/, "");
}

/** Kills what `run` started and a failed or timed-out test left behind. */
export function killLeftovers() {
  for (const result of running) result.kill();
}
