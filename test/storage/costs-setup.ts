import { readFile, rm } from "node:fs/promises";
import { sandbox } from "../support/index.js";

export const box = await sandbox();
export const owner = await box.user("owner");

export async function pushed(user = owner) {
  const [repo, store] = [await user.init(), await box.store("s3")];
  await repo.commit();
  await repo.git("remote", "add", "origin", store.url);
  await repo.git("push", "--set-upstream", "origin", "main");
  return { repo, store };
}

/** The requests of a git command, as `METHOD manifest` or `METHOD part`. */
export async function requestsOf(shell, ...args) {
  const { requests } = await box.proxy.meter(() => shell.git(...args));
  return requests.map(
    ({ method, path }) => `${method} ${path.includes("/objects/") ? "part" : path.split("/").at(-1)}`,
  );
}

/** The lines that a command adds to a log. */
export async function logged(log, action) {
  await rm(log, { force: true });
  await action();
  return (await readFile(log, "utf8").catch(() => "")).split("\n").filter(Boolean);
}
