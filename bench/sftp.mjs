// A push and a clone over SFTP, beside the time that sftp takes to copy as many bytes over the same line.
import { rm, writeFile } from "node:fs/promises";
import { startSshd } from "../test/support/sshd.mjs";
import { startDistantLine } from "./distant-line.mjs";
import { bytes, medians, printTable } from "./report.mjs";
import { addCommit, generateRepo, noise, writerFor } from "./repos.mjs";

export const SFTP_NEEDS = [
  ["/usr/sbin/sshd", "openssh-server"],
  ["/usr/bin/sftp", "openssh-client"],
];
const MIB = 2 ** 20;
const SIZE_MIB = 100;

export async function sftp({ box, user, measure }, rounds) {
  const server = await startSshd(box, { sftpOnly: true });
  const line = await startDistantLine(server.port);
  box.closeLater(line);
  const configOption = (await server.admit(user)).split(" ").slice(1);
  const source = await generateRepo(user, { commits: SIZE_MIB, bytes: MIB });
  const file = box.path("noise");
  await writeFile(file, noise("sftp", SIZE_MIB * MIB));

  const samples = {};
  const take = async (name, shell, command, args) => {
    server.connections = 0;
    const { seconds, peak } = await measure(shell, command, args);
    samples[name] = [...(samples[name] ?? []), { seconds, peak, connections: server.connections }];
  };
  const copy = async (name, command) => {
    const batch = await user.write("batch", `${command}\n`);
    await take(name, user, "sftp", [...configOption, "-P", String(line.port), "-b", batch, "127.0.0.1"]);
  };
  for (let round = 0; round < rounds; round++) {
    const [folder, there, back, clone] = ["vault", "there", "back", "clone"].map((name) => box.path(name));
    const [near, nearClone] = [box.path("vault"), box.path("clone")];
    const url = `packhorse::sftp://127.0.0.1:${line.port}${folder}`;
    const writer = await writerFor(user, source, url);
    await copy("sftp put", `put ${file} ${there}`);
    await take("First push", writer, "git", ["push", "--quiet", "origin", "main"]);
    await copy("sftp get", `get ${there} ${back}`);
    await take("Clone", user, "git", ["clone", "--quiet", "--bare", url, clone]);
    // The same work without ssh and the line shows how much of the time is the processor's.
    await take("First push to a local folder", writer, "git", ["push", "--quiet", `packhorse::${near}`, "main"]);
    await take("Clone of a local folder", user, "git", ["clone", "--quiet", "--bare", `packhorse::${near}`, nearClone]);
    await addCommit(writer);
    await take("Push of one commit", writer, "git", ["push", "--quiet", "origin", "main"]);
    for (const name of ["Fetch of one commit", "Fetch of nothing"])
      await take(name, user.repo(clone), "git", ["fetch", "--quiet", "origin", "main:main"]);
    for (const path of [folder, there, back, clone, near, nearClone, writer.dir]) await rm(path, { recursive: true });
  }

  const baselines = { "First push": "sftp put", Clone: "sftp get" };
  const rows = Object.entries(samples).map(([name, taken]) => {
    const { seconds, connections, peak } = medians(taken);
    const ratio = baselines[name] ? (seconds / medians(samples[baselines[name]]).seconds).toFixed(2) : "";
    return [name, seconds.toFixed(2), ratio, connections, bytes(peak)];
  });
  const header = ["Operation", "Seconds", "Times sftp", "Connections", "Peak memory"];
  printTable(`${SIZE_MIB} MiB over SFTP, medians of ${rounds}`, header, rows);
}
