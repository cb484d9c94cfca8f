// A kind of file is one module: this one keeps short notes, and upkeep needs no other word of it.
import { expect, onTestFinished, test } from "vitest";
import { Repository, Upkeep } from "../../src/index.js";
import { checkFiles } from "../../src/layouts/vault/files/check.js";
import { FILE_KINDS } from "../../src/layouts/vault/files/kinds.js";
import { downloadFiles, isListable, partPath, uploadFile } from "../../src/layouts/vault/files/parts.js";
import { collect } from "../../src/support/bytes.js";
import { readManifest, withVault } from "../support/in-process.js";
import { sandbox } from "../support/index.js";
import { published, pushCommit } from "./setup.js";

const notesOf = (manifest) => manifest.files.filter(({ kind }) => kind === "note");

async function readNotes(store, manifest) {
  let text = "";
  await downloadFiles(store, notesOf(manifest), async (content) => {
    text += await collect(content);
  });
  return text;
}

async function uploadNote(store, { sequence }, text) {
  const { file, sent } = uploadFile(store, Buffer.from(text), { kind: "note", sequence, encrypted: true });
  await sent;
  return file;
}

async function addNote(vault, text) {
  await vault.commit(await vault.read(), async (current) => ({
    ...current,
    files: [...current.files, await uploadNote(vault.context, current, text)],
  }));
}

const noteKind = {
  name: "note",
  verify: async (store, manifest) => ({ ...(await checkFiles(store, notesOf(manifest))), notes: [] }),
  async collect({ store, manifest }, commit) {
    const old = notesOf(manifest).map(({ id }) => id);
    if (old.length < 2) return commit(null);
    const joined = await uploadNote(store, manifest, await readNotes(store, manifest));
    const filesFor = async (next) =>
      isListable(joined, next) ? [...next.files.filter(({ id }) => !old.includes(id)), joined] : null;
    return commit({ uploads: [joined], filesFor });
  },
  async repair({ vault, base, acceptLoss }) {
    const { damage, broken } = await checkFiles(vault.context, notesOf(base.manifest));
    if (broken.size === 0 || !acceptLoss) return { outcome: broken.size ? "blocked" : "sound", damage, lost: [] };
    await vault.commit(base, async (current) => ({
      ...current,
      files: current.files.filter((one) => !broken.has(one)),
    }));
    return { outcome: "rebuilt", damage, lost: [] };
  },
  copy: async (from, to) => addNote(to, await readNotes(from.context, (await from.read()).manifest)),
};

const box = await sandbox();
const owner = await box.user();
const textAt = (store) =>
  withVault(owner, store, async (vault) => readNotes(vault.context, (await vault.read()).manifest));

async function withTwoNotes({ known }) {
  if (known) {
    FILE_KINDS.push(noteKind);
    onTestFinished(() => void FILE_KINDS.pop());
  }
  const { repo, store } = await published(box, owner);
  await pushCommit(repo, store);
  for (const text of ["one ", "two"]) await withVault(repo, store, (vault) => addNote(vault, text));
  await store.write(`objects/note/0-${"0".repeat(32)}-0`, "left by a failed upload");
  const local = await Repository.open(repo.dir, { env: repo.env });
  const upkeep = await Upkeep.open(local, "origin");
  onTestFinished(() => upkeep.close());
  const loseNote = async () => store.delete(`objects/${partPath(notesOf(await readManifest(owner, store))[0], 0)}`);
  return { store, local, upkeep, loseNote };
}

test("a listed kind is collected, copied, verified and repaired beside the bundles", async () => {
  const { store, local, upkeep, loseNote } = await withTwoNotes({ known: true });
  expect(await upkeep.gc({ expire: "now" })).toMatchObject({ after: { bundles: 1 }, deleted: { parts: 5 } });
  expect(await store.list("objects/")).toHaveLength(2);
  expect(await textAt(store)).toBe("one two");

  const copy = await box.store("dir");
  await Upkeep.migrate(local, "origin", copy.url);
  expect(await textAt(copy)).toBe("one two");

  await loseNote();
  expect(await upkeep.status()).toMatchObject({ missingParts: 1 });
  expect(await upkeep.verify()).toMatchObject({ whole: false, damage: [{ code: "PART_MISSING" }] });
  expect(await upkeep.repair()).toMatchObject({ whole: false, outcome: "blocked", otherFiles: 0 });
  expect(await upkeep.repair({ acceptLoss: true })).toMatchObject({ whole: true, outcome: "rebuilt" });
  expect(await upkeep.verify()).toMatchObject({ whole: true });
});

test("an unknown kind is checked, and none of its files is deleted", async () => {
  const { store, upkeep, loseNote } = await withTwoNotes({ known: false });
  expect(await upkeep.gc({ expire: "now" })).toMatchObject({ after: { bundles: 1 }, deleted: { parts: 2 } });
  expect(await store.list("objects/note/")).toHaveLength(3);
  expect(await textAt(store)).toBe("one two");

  await loseNote();
  expect(await upkeep.verify()).toMatchObject({ whole: false, damage: [{ code: "PART_MISSING" }] });
  expect(await upkeep.repair()).toMatchObject({ whole: false, outcome: "sound", otherFiles: 1 });
});
