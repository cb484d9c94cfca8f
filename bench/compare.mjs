// The same operations with each tool, taking turns to go first, so that a busy moment falls on all alike.
import { rm } from "node:fs/promises";
import { bytes, COSTS, costs, medians, printTable } from "./report.mjs";
import { addCommit, copyRepo, generateRepo, writerFor } from "./repos.mjs";
import { TOOLS } from "./tools.mjs";

const SMALL_OPERATIONS_A_ROUND = 3;

/** @param record takes an operation's name and its measurement */
async function round(lab, source, tool, record) {
  const { box, user, measure } = lab;
  const url = await tool.prepare(lab);
  const writer = await writerFor(user, source, url);
  const reader = user.repo(box.path("reader"));
  record("first push", await measure(writer, ...tool.push(lab)));
  record("clone", await measure(user, ...tool.clone(url, reader.dir, lab)));
  for (let count = 0; count < SMALL_OPERATIONS_A_ROUND; count++) {
    await addCommit(writer);
    record("push of one commit", await measure(writer, ...tool.push(lab)));
    record("fetch of one commit", await measure(reader, ...tool.fetch(lab)));
    record("fetch with nothing new", await measure(reader, ...tool.fetch(lab)));
  }
  if ((await reader.rev("origin/main")) !== (await writer.rev("main")))
    throw new Error(`${url} did not deliver the last commit`);
  await Promise.all([writer, reader].map(({ dir }) => rm(dir, { recursive: true })));
}

export async function compare(lab, { repo, rounds, names }) {
  const source = await (repo ? copyRepo(lab.user, repo) : generateRepo(lab.user, { commits: 2000, bytes: 12_000 }));
  const size = 1024 * /size-pack: (\d+)/.exec(await source.git("count-objects", "-v"))[1];
  const title = `${await source.git("rev-list", "--count", "main")} commits, ${bytes(size)} packed; medians of ${rounds} rounds`;

  // Fills the page cache, V8's code cache and gpg-agent, as for anyone who has used the tool before.
  const tiny = await generateRepo(lab.user, { commits: 3, bytes: 100 });
  for (const name of names) await round(lab, tiny, TOOLS[name], () => {});

  const samples = {};
  for (let count = 0; count < rounds; count++) {
    for (const name of names.map((_, place) => names[(place + count) % names.length])) {
      await round(lab, source, TOOLS[name], (operation, sample) => {
        samples[operation] ??= Object.fromEntries(names.map((tool) => [tool, []]));
        samples[operation][name].push(sample);
      });
    }
  }
  const rows = Object.entries(samples).flatMap(([operation, byTool]) =>
    names.map((name) => {
      const result = medians(byTool[name]);
      const ratio = byTool.gcrypt ? (result.seconds / medians(byTool.gcrypt).seconds).toFixed(2) : "";
      return [operation, name, ratio, ...costs(result)];
    }),
  );
  printTable(title, ["Operation", "Tool", "Over gcrypt", ...COSTS], rows);
}
