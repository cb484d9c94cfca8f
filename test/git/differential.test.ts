// Random git commands from several clones must come out the same against a vault as against a bare repository.
// For a longer run: PACKHORSE_TEST_SEEDS=200 PACKHORSE_TEST_STEPS=60 [PACKHORSE_TEST_FIRST_SEED=17].
import { createHash } from "node:crypto";
import { test } from "vitest";
import { STORE_KINDS, sandbox } from "../support/index.js";
import { emptyWorld, startedWorld } from "./twins.js";

const FIRST_SEED = Number(process.env.PACKHORSE_TEST_FIRST_SEED ?? 1);
const SEEDS = Number(process.env.PACKHORSE_TEST_SEEDS ?? 2);
const STEPS = Number(process.env.PACKHORSE_TEST_STEPS ?? 40);

const BRANCHES = ["main", "main", "a", "a-b", "topic/é"];
// No clone has a branch of these names, so no push swaps one for the other: a vault allows that in any order.
const CLASHING = ["x", "x/y"];
const TAGS = ["v1", "v2", "release/3"];

const box = await sandbox();
const owner = await box.user();
// git repacks by the number of packs, so at other times on each side, and tidies the list of shallow commits as it does.
await owner.git("config", "--global", "maintenance.auto", "false");

function dice(seed) {
  let rolls = 0;
  const below = (limit) => createHash("sha256").update(`${seed} ${rolls++}`).digest().readUInt32BE() % limit;
  const pick = (items) => items[below(items.length)];
  return { pick, maybe: (...args) => (below(3) === 0 ? args : []) };
}

/** The moves open to one clone, each with its weight. */
function moves({ pick, maybe }, repo, replaceRepo) {
  const branch = () => pick(BRANCHES);
  const source = () => pick(["HEAD", "HEAD", "HEAD", "HEAD~1", "refs/remotes/origin/main"]);
  const update = (name) => `${pick(["", "", "+"])}${source()}:refs/heads/${name}`;
  const several = () =>
    [...new Set([branch(), branch(), branch()])].map((name) =>
      pick([update(name), update(name), `:refs/heads/${name}`]),
    );
  const git = (args) => () => repo.attempt(...args());
  const afterCommit = (args) => () => repo.commit().then(git(args));
  const tagTarget = () => pick(["HEAD", "HEAD", "HEAD~1", "HEAD^{tree}", "HEAD:.gitignore", pick(TAGS)]);
  const tag = async (name) => {
    await repo.attempt("tag", "--force", ...pick([[], ["--message=annotated"]]), name, tagTarget());
    await repo.attempt("push", ...maybe("--force"), "origin", pick([`refs/tags/${name}`, "--tags"]));
  };
  const note = async () => {
    await repo.attempt("notes", "append", "--message=note");
    await repo.attempt("push", ...maybe("--force"), "origin", "refs/notes/commits");
  };
  const collect = async () => {
    await repo.git("reflog", "expire", "--expire=now", "--all");
    // With a commit graph, even stock git fails fsck once the clone is made shallow.
    await repo.git("-c", "gc.writeCommitGraph=false", "gc", "--prune=now");
  };
  return [
    [3, () => repo.commit()],
    [3, git(() => ["checkout", "-B", branch(), pick([source(), `refs/remotes/origin/${branch()}`])])],
    [2, git(() => ["merge", "--allow-unrelated-histories", "--message=merge", `refs/remotes/origin/${branch()}`])],
    [1, git(() => ["commit", "--amend", "--message=amended"])],
    [
      1,
      git(() =>
        pick([
          ["branch", "-D", pick(BRANCHES.slice(2))],
          ["tag", "--delete", pick(TAGS)],
        ]),
      ),
    ],
    [1, collect],
    [5, afterCommit(() => ["push", ...maybe("--follow-tags"), "origin", "HEAD"])],
    [3, afterCommit(() => ["push", "origin", update(pick([...BRANCHES, ...CLASHING]))])],
    [3, afterCommit(() => ["push", ...pick([[], ["--atomic"], ["--atomic"]]), "origin", ...several()])],
    [2, afterCommit(() => ["push", "--force-with-lease", ...maybe("--force-if-includes"), "origin", "HEAD"])],
    [
      1,
      git(() => {
        const name = branch();
        const lease = `--force-with-lease=${name}${pick(["", ":", ":HEAD"])}`;
        return ["push", ...maybe("--force"), lease, "origin", pick([update(name), `:refs/heads/${name}`])];
      }),
    ],
    [1, git(() => ["push", ...maybe("--force"), "--all", "origin"])],
    [1, git(() => ["push", "--dry-run", "origin", update(branch())])],
    [
      2,
      git(() => [
        "push",
        "origin",
        pick([`:refs/heads/${pick([...BRANCHES, ...CLASHING])}`, `:refs/tags/${pick(TAGS)}`]),
      ]),
    ],
    [1, git(() => ["push", ...maybe("--atomic"), "--mirror", "origin"])],
    [1, git(() => ["push", ...maybe("--force"), "--prune", "origin", "refs/heads/*:refs/heads/*"])],
    [4, () => tag(pick(TAGS))],
    [1, note],
    [5, git(() => ["fetch", ...maybe("--prune"), ...maybe("--tags", ...maybe("--force"))])],
    [1, git(() => ["fetch", ...pick([["--refetch"], ["--prune", "--prune-tags"]])])],
    [1, git(() => ["fetch", "origin", `+refs/heads/${branch()}:refs/remotes/origin/picked`])],
    [2, git(() => ["fetch", pick(["--depth=1", "--depth=2", "--deepen=1", "--unshallow"])])],
    [1, () => replaceRepo(pick([[], ["--single-branch"], ["--depth=1"], ["--depth=2", "--no-single-branch"]]))],
  ];
}

const runs = Array.from({ length: SEEDS }, (_, index) => FIRST_SEED + index).map((seed) => ({
  seed,
  kind: STORE_KINDS[seed % STORE_KINDS.length],
  objectFormat: seed % 4 === 0 ? "sha256" : "sha1",
}));

test.each(runs)(
  "seed $seed, on $kind with $objectFormat",
  async ({ seed, kind, objectFormat }) => {
    const random = dice(seed);
    const { world, repo } = await startedWorld(box, owner, { kind, objectFormat, commits: 2 });
    await repo.both((side) => side.commit("a blob to tag", { ".gitignore": "ignored\n" }));
    await repo.git("push");
    const clones = [repo, await world.clone(), await world.clone()];
    for (let step = 1; step <= STEPS; step++) {
      const index = random.pick([0, 1, 2]);
      const replaceRepo = async (args) => {
        clones[index] = await world.clone(...args);
      };
      const weighted = moves(random, clones[index], replaceRepo).flatMap(([weight, move]) => Array(weight).fill(move));
      await random.pick(weighted)();
      if (step % 10 === 0) await world.expectSameRefs();
    }
    await world.verify();
    for (const clone of clones) await clone.ours.fsck();
  },
  STEPS * 15_000,
);

const COMMITS = 24;
const dateOf = (commit) => 1_600_000_000 + 100 * commit;

/** Input for git fast-import: commits at refs/commits/N with forks and merges, some with dates out of order. */
function tangledHistory({ pick }) {
  const commits = Array.from({ length: COMMITS }, (_, index) => {
    const earlier = () => Math.max(0, index - pick([1, 1, 1, 2, 3, 6]));
    const [first, second] = index === 0 ? [] : new Set([earlier(), ...pick([[], [earlier()]])]);
    return [
      `commit refs/commits/${index}\nmark :${index + 1}`,
      `committer a <a@example.com> ${dateOf(index - pick([0, 0, 0, 0, 0, 4]))} +0000\ndata 0`,
      ...(first === undefined ? [] : [`from :${first + 1}`]),
      ...(second === undefined ? [] : [`merge :${second + 1}`]),
      `M 644 inline file-${index % 5}\ndata <<END\n${index}\nEND\n`,
    ];
  });
  return commits.flat().join("\n");
}

test.each(runs)(
  "shallow fetches of a history with merges: seed $seed, on $kind with $objectFormat",
  async ({ seed, kind, objectFormat }) => {
    const random = dice(seed);
    const { pick, maybe } = random;
    const world = await emptyWorld(box, owner, { kind, objectFormat });
    const repo = await world.init();
    const input = tangledHistory(random);
    await repo.both((side) => side.output("git", ["fast-import", "--quiet"], { input }));
    const between = (from, to) => pick(Array.from({ length: to - from }, (_, index) => from + index));
    const move = (name, from, to) => `+refs/commits/${between(from, to)}:refs/heads/${name}`;
    await repo.git("tag", "--message=annotated", "old", `refs/commits/${between(2, 10)}`);
    await repo.git("tag", "light", `refs/commits/${between(6, 16)}`);
    await repo.git("push", "origin", move("main", 8, 12));
    await repo.git("push", "--tags", "origin", move("main", 16, 20), move("side", 10, 20));

    // Each of these selects some commit of any branch, since a clone that fails leaves nothing to go on with.
    const firstCut = () => pick(["--depth=1", "--depth=1", "--depth=3", `--shallow-since=${dateOf(between(1, 7))}`]);
    const cut = () =>
      pick([
        [`--depth=${between(1, 5)}`],
        [`--deepen=${between(1, 4)}`],
        [`--deepen=${between(1, 4)}`],
        [`--shallow-since=${dateOf(between(2, 18))}`],
        [`--shallow-exclude=${pick(["old", "light", "side"])}`, ...maybe(`--shallow-since=${dateOf(8)}`)],
        ["--unshallow"],
        [],
      ]);
    for (let round = 0; round < STEPS / 20; round++) {
      const start = pick([[firstCut()], [firstCut(), "--branch=side"], ["--depth=1", "--branch=old"]]);
      const clone = await world.clone(...start, ...pick([[], ["--no-single-branch"]]));
      for (let step = 0; step < 4; step++) {
        if (pick([true, false, false])) await repo.git("push", "origin", move(pick(["main", "side"]), 10, COMMITS));
        const refs = pick([[], [], ["main"], ["side"], ["--tags"]]);
        if ((await clone.attempt("fetch", ...cut(), "origin", ...refs)).stockIsStuck) break;
      }
      await clone.ours.fsck();
    }
  },
  STEPS * 15_000,
);
