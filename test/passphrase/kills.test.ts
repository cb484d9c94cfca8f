// SIGKILL after every request to S3, and after every change to a folder.
import { rm } from "node:fs/promises";
import { describe, expect, test } from "vitest";
import { Upkeep } from "../../src/index.js";
import { restore, snapshotOf } from "../support/in-process.js";
import { STORE_KINDS, sandbox } from "../support/index.js";
import { killAtStep } from "../support/watch-folder.js";
import { choosing, founded, knowing, OTHER, PASSPHRASE, withoutGpg } from "./support.js";

const box = await sandbox();
const user = await withoutGpg(box);

async function outcomeOf(store, passphrase, work) {
  await using upkeep = await Upkeep.open(null, store.url, { env: user.env, passphrase });
  return await work(upkeep).catch(({ code }) => code);
}

const opens = async (store, passphrase) =>
  (await outcomeOf(store, passphrase, (upkeep) => upkeep.verify())).whole === true;

/** Gives the states that the kills left. Each new set of files is described once. */
async function killAtEveryStep(shell, store, args, describeState) {
  const [start, states] = [await snapshotOf(store), new Map()];
  for (let step = 1; ; step++) {
    if (store.dir) await rm(store.dir, { recursive: true, force: true });
    await restore(store, start);
    if (!(await killAtStep(box, step, shell, store, ["packhorse", ...args]))) return [...new Set(states.values())];
    const isReplaced =
      (await store.list("manifest")).length > 0 && !start.get("manifest")?.equals(await store.read("manifest"));
    const files = `${(await store.list()).map((path) => path.replace(/[0-9a-f]{8,}/gi, ""))} ${isReplaced}`;
    if (!states.has(files)) states.set(files, await describeState());
  }
}

describe.each(STORE_KINDS)("in %s, a kill", (kind) => {
  const timeout = 600_000;

  test("during init leaves a place for init, or the vault", { timeout }, async () => {
    const store = await box.store(kind);
    const states = await killAtEveryStep(choosing(user), store, ["init", store.url, "--passphrase"], async () => {
      const again = await outcomeOf(store, undefined, (upkeep) => upkeep.init({ newPassphrase: OTHER }));
      return again === "TARGET_NOT_EMPTY"
        ? `first: ${await opens(store, PASSPHRASE)}`
        : `second: ${await opens(store, OTHER)}`;
    });
    expect(states).toEqual(["second: true", "first: true"]);
  });

  test("during a change leaves a vault that the old or the new passphrase opens", { timeout }, async () => {
    const { store } = await founded(box, user, kind);
    const shell = choosing(knowing(user), OTHER);
    const describeState = async () => `${await opens(store, PASSPHRASE)} ${await opens(store, OTHER)}`;
    const states = await killAtEveryStep(shell, store, ["passphrase", "change", store.url], describeState);
    expect(states).toEqual(["true false", "false true"]);
  });
});
