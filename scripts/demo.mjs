// npm run demo -- [REPO]: keeps a repository on a git host that cannot read it, and shows what that survives.
import { randomBytes } from "node:crypto";
import { resolve } from "node:path";
import { buildCommands } from "../test/support/commands.mjs";
import { output } from "../test/support/process.mjs";
import { Sandbox } from "../test/support/sandbox.mjs";
import { ROOT } from "./root.mjs";

const FILES_SHOWN = 8;

const heading = (text) => console.log(`\n== ${text}`);
const lastLines = (text, count) => text.trimEnd().split("\n").slice(-count).join("\n");

async function show(shell, ...args) {
  console.log(`$ git ${args.join(" ")}`);
  const { code, stdout, stderr } = await shell.run("git", args);
  if (code !== 0) throw new Error(stderr.trim());
  if (stderr + stdout) console.log(lastLines(stderr + stdout, 10));
}

async function showRefusal(shell, code, ...args) {
  console.log(`$ git ${args.join(" ")}`);
  const { stderr } = await shell.run("git", args);
  if (!stderr.includes(`[${code}]`)) throw new Error(`That should have been refused as ${code}\n${stderr}`);
  console.log(stderr.trimEnd());
}

/** This checkout's history; failing that (a shallow or partial clone, an unpacked archive), its files as one commit. */
async function ownRepository(user) {
  try {
    return await copyRepository(user, ROOT);
  } catch {
    const repo = await user.init();
    await repo.git(`--work-tree=${ROOT}`, "add", "--all");
    await repo.git("commit", "--message", "This checkout's files, since it has no whole history");
    return repo;
  }
}

/** The demo pushes from a copy, because a push leaves a record in the repository that it comes from. */
async function copyRepository(user, named) {
  const copy = user.newPath("repo");
  const cwd = resolve(process.env.INIT_CWD ?? ".");
  await output("git", ["clone", "--quiet", "--bare", "--no-hardlinks", "--", named, copy], { cwd });
  const repo = user.repo(copy);
  const [first] = Object.keys(await repo.refs("refs/heads"));
  if (!first && (await repo.tryGit("rev-parse", "--verify", "HEAD")).code !== 0)
    throw new Error(`${named} has no commits`);
  if (!first) await repo.git("branch", "main", "HEAD");
  const walk = await repo.withEnv({ GIT_SHALLOW_FILE: "" }).tryGit("rev-list", "--objects", "--quiet", "--all");
  if (walk.code !== 0)
    throw new Error(`${named} lacks part of its history. Name a clone that is not shallow or partial`);
  await repo.git("remote", "remove", "origin");
  return repo;
}

async function showStorage(store, secrets) {
  const paths = await store.list();
  for (const [index, path] of paths.entries()) {
    const bytes = await store.read(path);
    const leaked = secrets.find((secret) => bytes.includes(secret) || path.includes(secret));
    if (leaked) throw new Error(`${path} gives away ${leaked}`);
    if (index < FILES_SHOWN) console.log(`${String(bytes.length).padStart(9)} bytes  ${path}`);
  }
  if (paths.length > FILES_SHOWN) console.log(`and ${paths.length - FILES_SHOWN} more files`);
  console.log("Searched every file: no ref name, commit id or passphrase appears.");
}

async function storedBytes(store) {
  const files = await Promise.all((await store.list()).map((path) => store.read(path)));
  return files.reduce((sum, bytes) => sum + bytes.length, 0);
}

/** Someone on a machine of their own, who has nothing but the passphrase. */
async function machine(box, name, passphrase) {
  const user = await box.user(name, { key: false });
  // git-lfs must reach nothing but the vault.
  Object.assign(user.env, { PACKHORSE_PASSPHRASE: passphrase, GIT_SSH_COMMAND: "exit 255 #" });
  return user;
}

async function showClone(user, store, ...options) {
  const clone = user.repo(user.newPath("clone"));
  await show(user, "clone", ...options, store.url, clone.dir);
  return clone;
}

async function showRace(clones) {
  for (const clone of clones) await clone.commit();
  console.log("$ git push & git push");
  const pushes = await Promise.all(clones.map((clone) => clone.tryGit("push")));
  for (const { stderr } of pushes) console.log(stderr.split("\n").find((line) => line.includes("->")));
  const [winner, ...others] = clones.filter((_, index) => pushes[index].code === 0);
  if (!winner || others.length > 0) throw new Error("Exactly one of the pushes should have landed");
  return winner;
}

async function showLfs(clone) {
  if ((await clone.tryGit("lfs", "install", "--local")).code !== 0) {
    console.log("git-lfs is not installed, so this is left out.");
    return;
  }
  await show(clone, "lfs", "track", "*.demo");
  await clone.commit("A large file", { "video.demo": randomBytes(1 << 20) });
  await show(clone, "push", "--quiet");
}

async function demo(box, named) {
  const passphrase = randomBytes(12).toString("hex");
  const laptop = await machine(box, "laptop", passphrase);
  const repo = await (named ? copyRepository(laptop, named) : ownRepository(laptop));
  const host = await box.store("git");
  const refs = await repo.refs("refs/heads", "refs/tags");

  heading("Push to a git host, with a passphrase and no key. A bare repository stands in for the host");
  console.log(`The passphrase is ${passphrase}. The demo gives it in a variable, where you would be asked.`);
  await show(repo, "remote", "add", "origin", host.url);
  await show(repo.withEnv({ PACKHORSE_NEW_PASSPHRASE: passphrase }), "packhorse", "init", "origin", "--passphrase");
  await show(repo, "push", "origin", "refs/heads/*", "refs/tags/*");

  heading("The laptop is lost. On a new one, the passphrase is enough");
  const clone = await showClone(await machine(box, "new-laptop", passphrase), host);
  await show(clone, "log", "--oneline", "--max-count=3");
  await clone.fsck();
  const stored = await clone.remoteRefs();
  if (Object.entries(refs).some(([name, id]) => stored[name] !== id)) throw new Error("The vault lacks a ref");
  console.log("git fsck finds the clone whole, and the vault has every ref that was pushed.");

  heading("What the host sees");
  await showStorage(host, [passphrase, "refs/heads/", "refs/tags/", ...Object.values(refs).slice(0, 20)]);
  const guesser = await machine(box, "host", "the host's best guess");
  await showRefusal(guesser, "BAD_PASSPHRASE", "ls-remote", host.url);

  heading("A shallow clone, and two pushes at the same moment: one lands, and the other is told so");
  const shallow = await showClone(await machine(box, "colleague", passphrase), host, "--depth=1");
  const [earlier, before] = [host.tip(), await storedBytes(host)];
  const winner = await showRace([clone, shallow]);
  console.log(`The vault had ${before} bytes, and grew by ${(await storedBytes(host)) - before}.`);

  heading("The host puts an older state back");
  host.reset(earlier);
  await showRefusal(winner, "ROLLED_BACK", "fetch");
  await show(winner, "packhorse", "repair", "origin");

  heading("Git LFS files travel with the push, encrypted too");
  await showLfs(winner);
  await show(winner, "packhorse", "verify", "origin");
}

const commands = await buildCommands();
const box = await Sandbox.create({ bin: commands.bin });
const interrupted = new Promise((_, reject) => process.once("SIGINT", () => reject(new Error("interrupted"))));
try {
  await Promise.race([demo(box, process.argv[2]), interrupted]);
} catch (error) {
  console.error(`demo: ${error.message.trimEnd()}`);
  process.exitCode = 1;
} finally {
  await box.close();
  await commands.close();
}
