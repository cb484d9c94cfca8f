// A vault on a git host, beside git-remote-gcrypt and plain git on the same host and line.
import { rm } from "node:fs/promises";
import { GitHostStore } from "../test/support/git-host-store.mjs";
import { startSshd } from "../test/support/sshd.mjs";
import { startDistantLine } from "./distant-line.mjs";
import { bytes, medians, printTable } from "./report.mjs";
import { addCommit, generateRepo, writerFor } from "./repos.mjs";

export const GIT_HOST_NEEDS = [
  ["/usr/sbin/sshd", "openssh-server"],
  ["/usr/bin/git-remote-gcrypt", "git-remote-gcrypt"],
];
const SIZE_MIB = 20;
const PREFIXES = { packhorse: "packhorse::", gcrypt: "gcrypt::", git: "" };

export async function gitHost({ box, user, measure }, rounds) {
  const server = await startSshd(box);
  const line = await startDistantLine(server.port);
  box.closeLater(line);
  await server.admit(user);
  await user.git("config", "--global", "gcrypt.participants", user.fingerprint);
  await user.git("config", "--global", "gcrypt.publish-participants", "true");
  const source = await generateRepo(user, { commits: SIZE_MIB, bytes: 2 ** 20 });

  const samples = {};
  for (let round = 0; round < rounds; round++) {
    for (const [tool, prefix] of Object.entries(PREFIXES)) {
      const take = async (name, shell, ...args) => {
        [server.connections, line.up, line.down] = [0, 0, 0];
        const { seconds } = await measure(shell, "git", args);
        await server.idle();
        samples[name] ??= {};
        samples[name][tool] ??= [];
        samples[name][tool].push({ seconds, connections: server.connections, up: line.up, down: line.down });
      };
      const host = await GitHostStore.create(box, { base: `ssh://127.0.0.1:${line.port}${box.dir}` });
      const [url, clone] = [prefix + host.gitUrl, user.repo(box.path("clone"))];
      const writer = await writerFor(user, source, url);
      await take("First push", writer, "push", "--quiet", "origin", "main");
      await take("Clone", user, "clone", "--quiet", "--no-checkout", "--branch=main", url, clone.dir);
      await addCommit(writer);
      await take("Push of one commit", writer, "push", "--quiet", "origin", "main");
      for (const name of ["Fetch of one commit", "Fetch of nothing"]) await take(name, clone, "fetch", "--quiet");
      if ((await clone.rev("origin/main")) !== (await writer.rev("main"))) throw new Error(`${tool} lost the commit`);
      for (const { dir } of [host, clone, writer]) await rm(dir, { recursive: true });
    }
  }

  const rows = Object.entries(samples).flatMap(([name, byTool]) =>
    Object.entries(byTool).map(([tool, taken]) => {
      const { seconds, connections, up, down } = medians(taken);
      return [name, tool, seconds.toFixed(2), connections, bytes(up), bytes(down)];
    }),
  );
  const header = ["Operation", "Tool", "Seconds", "Connections", "Sent", "Received"];
  printTable(`${SIZE_MIB} MiB on a git host over ssh, medians of ${rounds}`, header, rows);
}
