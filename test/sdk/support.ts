import { readdirSync, readFileSync } from "node:fs";
import { expect } from "vitest";
import { Repository, Transport } from "../../src/index.js";

/** A test repository as the SDK sees it. */
export const opened = (repo) => Repository.open(repo.dir, { env: repo.env });

/** Runs `use` on a transport of `repo`, and closes it. */
export async function via(repo, remote, use, options) {
  const transport = await Transport.open(await opened(repo), remote, options);
  return use(transport).finally(() => transport.close());
}

export const fetchInto = (repo, remote, ...args) => via(repo, remote, (transport) => transport.fetch(...args));
export const pushFrom = (repo, remote, ...args) => via(repo, remote, (transport) => transport.push(...args));
export const results = ({ updates }) => Object.fromEntries(updates.map((one) => [one.localName, one.result]));
export const statuses = ({ updates }) => Object.fromEntries(updates.map((one) => [one.remoteName, one.status]));

/** The command lines of the live processes that were started with this user's environment. */
export function processesOf(user) {
  return readdirSync("/proc").flatMap((pid) => {
    try {
      const isTheirs = readFileSync(`/proc/${pid}/environ`, "utf8").split("\0").includes(`HOME=${user.env.HOME}`);
      const command = readFileSync(`/proc/${pid}/cmdline`, "utf8").replaceAll("\0", " ");
      return isTheirs && !command.includes("gpg-agent") ? [command] : [];
    } catch {
      return [];
    }
  });
}

/** No process, temporary file or pack lock is left. */
export function expectClean(repo) {
  expect(processesOf(repo)).toEqual([]);
  expect(readdirSync(repo.env.TMPDIR)).toEqual([]);
  expect(readdirSync(repo.dir, { recursive: true }).filter((file) => /tmp|\.keep$|\.lock$/.test(file))).toEqual([]);
}
