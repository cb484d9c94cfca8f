// How git-packhorse's costs grow: each case at a usual size and at ten times that.
import { rm } from "node:fs/promises";
import { measureOwn } from "./lab.mjs";
import { bytes, COSTS, costs, medians, printTable } from "./report.mjs";
import { addCommit, generateRepo, importCommits, writerFor } from "./repos.mjs";

const MIB = 2 ** 20;

/** Measures a git command. Its `peak` is the helper's own. */
async function git(lab, shell, command, ...args) {
  const sample = await measureOwn(lab, shell, [command, "--quiet", ...args]);
  return { ...sample, peak: sample.helper };
}

/** A new vault's URL, and a repository that is about to push to it. */
async function start({ box, user }, shape = { commits: 200, bytes: 5000 }) {
  const { url } = await box.store("s3");
  return { url, writer: await writerFor(user, await generateRepo(user, shape), url) };
}

async function clone(lab, url, ...args) {
  const reader = lab.user.repo(lab.box.path("reader"));
  return { reader, sample: await git(lab, lab.user, "clone", "--no-checkout", ...args, url, reader.dir) };
}

/** The medians of five one-commit pushes and fetches. */
async function smallOperations(lab, writer, reader) {
  const [pushes, fetches] = [[], []];
  for (let count = 0; count < 5; count++) {
    await addCommit(writer);
    pushes.push(await git(lab, writer, "push", "origin", "main"));
    fetches.push(await git(lab, reader, "fetch"));
  }
  return { "push of one commit": medians(pushes), "fetch of one commit": medians(fetches) };
}

function printCases(title, cases) {
  const operations = Object.keys(Object.values(cases)[0]);
  const rows = operations.flatMap((operation) =>
    Object.entries(cases).map(([size, results]) => [operation, size, ...costs(results[operation])]),
  );
  printTable(title, ["Operation", "Size", ...COSTS], rows);
}

export const GROWTH = {
  async bytes(lab) {
    const cases = {};
    for (const size of [100, 1024]) {
      const { url, writer } = await start(lab, { commits: size, bytes: MIB });
      const push = await git(lab, writer, "push", "origin", "main");
      const { reader, sample } = await clone(lab, url);
      cases[bytes(size * MIB)] = { "first push": push, clone: sample, ...(await smallOperations(lab, writer, reader)) };
      await rm(reader.dir, { recursive: true });
    }
    printCases("Repository size (incompressible files of 1 MiB)", cases);
  },

  async pushes(lab) {
    const { url, writer } = await start(lab);
    const cases = {};
    let pushes = 0;
    for (const count of [20, 200]) {
      for (; pushes < count; pushes++) {
        await addCommit(writer);
        await writer.git("push", "--quiet", "origin", "main");
      }
      const { reader, sample } = await clone(lab, url);
      cases[`after ${count} pushes`] = { clone: sample, ...(await smallOperations(lab, writer, reader)) };
      pushes += 5;
    }
    printCases("Number of pushes", cases);
  },

  async refs(lab) {
    const cases = {};
    for (const count of [5000, 50_000]) {
      const { url, writer } = await start(lab);
      const from = await writer.rev("main");
      await importCommits(
        writer,
        Array.from({ length: count }, (_, index) => ({ ref: `refs/heads/topic-${index}`, from, files: {} })),
      );
      await writer.git("pack-refs", "--all");
      const push = await git(lab, writer, "push", "--all", "origin");
      await writer.git("pack-refs", "--all");
      const { reader, sample } = await clone(lab, url);
      cases[`${count} refs`] = { "first push": push, clone: sample, ...(await smallOperations(lab, writer, reader)) };
    }
    printCases("Number of refs (each branch at a commit of its own)", cases);
  },

  async branches(lab) {
    const cases = {};
    for (const size of [10, 100]) {
      const { url, writer } = await start(lab);
      await writer.git("push", "--quiet", "origin", "main");
      const other = await generateRepo(lab.user, { commits: size, bytes: MIB });
      await other.git("push", "--quiet", url, "main:refs/heads/other");
      await addCommit(writer);
      await writer.git("push", "--quiet", "origin", "main");
      cases[`beside ${bytes(size * MIB)}`] = {
        "clone of one 1 MiB branch": (await clone(lab, url, "--single-branch")).sample,
      };
    }
    printCases("Bundles that are not needed", cases);
  },

  async writers(lab) {
    const rows = [];
    for (const count of [4, 40]) {
      const { url, writer } = await start(lab);
      await writer.git("push", "--quiet", "origin", "main");
      const clones = [];
      for (let index = 0; index < count; index++) {
        clones.push((await clone(lab, url)).reader);
        await addCommit(clones[index], `topic-${index}`);
      }
      const started = performance.now();
      const { requests } = await lab.box.proxy.meter(() =>
        Promise.all(clones.map((repo, index) => repo.git("push", "--quiet", "origin", `topic-${index}`))),
      );
      const seconds = (performance.now() - started) / 1000;
      const landed = Object.keys(await writer.remoteRefs()).filter((name) => name.includes("topic-")).length;
      rows.push([count, landed, seconds.toFixed(2), (count / seconds).toFixed(1), requests.length]);
    }
    printTable(
      "Writers at once, all on this machine",
      ["Writers", "Landed", "Seconds", "Pushes a second", "Requests"],
      rows,
    );
  },
};

export async function growth(lab, names) {
  // Fills V8's code cache and starts gpg-agent.
  const { url, writer } = await start(lab);
  await writer.git("push", "--quiet", "origin", "main");
  await smallOperations(lab, writer, (await clone(lab, url)).reader);
  for (const name of names) await GROWTH[name](lab);
}
