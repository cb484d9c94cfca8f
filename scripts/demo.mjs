// npm run demo -- [REPO]: pushes a repository to an encrypted folder, clones it back and shows what the storage sees.
import { resolve } from "node:path";
import { isDeepStrictEqual } from "node:util";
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
  console.log("Searched every file: no ref name or commit id appears.");
}

async function demo(box, named) {
  const user = await box.user("demo");
  const repo = await (named ? copyRepository(user, named) : ownRepository(user));
  const store = await box.store("dir");
  heading("A throwaway key, in a throwaway home");
  console.log(`${user.fingerprint} <${user.email}>`);

  heading("Push to a folder");
  await show(repo, "remote", "add", "origin", store.url);
  await show(repo, "push", "origin", "refs/heads/*", "refs/tags/*");

  heading("Clone it back");
  const clone = user.repo(box.path("clone"));
  await show(user, "clone", "--bare", store.url, clone.dir);
  await show(clone, "log", "--oneline", "--max-count=3");
  await show(clone, "fsck", "--full", "--no-dangling");
  const refs = await repo.refs("refs/heads", "refs/tags");
  if (!isDeepStrictEqual(await clone.refs(), refs)) throw new Error("The clone's refs differ from those pushed");
  console.log(`The clone is whole, and its refs (${Object.keys(refs).length}) match those pushed.`);

  heading("What the storage sees");
  await showStorage(store, ["refs/heads/", "refs/tags/", ...Object.values(refs).slice(0, 20)]);

  heading("Someone without the key");
  const stranger = await box.user("stranger");
  console.log(`$ git clone ${store.url}`);
  const refused = await stranger.tryGit("clone", "--quiet", store.url, box.path("clone"));
  if (refused.code === 0) throw new Error("A stranger could clone the repository");
  console.log(refused.stderr.trimEnd());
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
