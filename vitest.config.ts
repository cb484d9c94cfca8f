import { existsSync } from "node:fs";
import { availableParallelism } from "node:os";
import { defineConfig } from "vitest/config";
import { BaseSequencer } from "vitest/node";
import { programsOf } from "./test/support/programs.mjs";

/** Vitest would pass over a file that is gone, so every run checks every name here. */
function files(...names) {
  const paths = names.map((name) => `test/${name}.test.ts`);
  const gone = paths.filter((path) => !existsSync(new URL(path, import.meta.url)));
  if (gone.length > 0) throw new Error(`vitest.config.ts lists ${gone.join(", ")}, but there is no such file`);
  return paths;
}

const folders = (...names) => names.map((name) => `test/${name}/**/*.test.ts`);

/** `npm run test:quick`, which must stay well under a minute on two cores. */
const QUICK = files(
  "format/format",
  "git/round-trip",
  "layouts/jgit-settings",
  "layouts/plug-in",
  "plumbing/layers",
  "plumbing/plumbing",
  "sdk/bundle",
  "sdk/parsers",
  "sdk/registry",
  "upkeep/manual",
  "vault/lock",
  "vault/simulation",
  "vault/wholeness",
);

/** They use the double and servers of their own whatever the run, so a real server would add nothing. */
const NEVER_ON_A_SERVER = files("storage/s3-credentials", "storage/s3-network", "storage/s3-slow-line");

/** They start first, so that no run ends with one long file on one core. */
const LONGEST = files(
  "package/install",
  "package/home-line",
  "storage/kills",
  "lfs/upkeep",
  "git/differential",
  "storage/s3-slow-line",
  "vault/simulation",
);

class LongestFirst extends BaseSequencer {
  async sort(specs) {
    const rank = ({ moduleId }) => [...LONGEST, ""].findIndex((path) => moduleId.endsWith(path));
    return (await super.sort(specs)).sort((one, other) => rank(one) - rank(other));
  }
}

const shared = {
  setupFiles: ["test/support/isolate.ts"],
  globalSetup: ["test/support/with-commands.ts"],
  testTimeout: 180_000,
  hookTimeout: 180_000,
  teardownTimeout: 60_000,
  // One more than there are cores, since many tests wait: for a time-out, a stale lock or a slow line.
  maxWorkers: availableParallelism() + 1,
};

/** One part of the interop run; `--project NAME` runs it alone. */
const project = (name, include, options) => ({
  test: { ...shared, name, include, exclude: NEVER_ON_A_SERVER, ...options },
});
const having = (what) => ({ globalSetup: [...shared.globalSetup, `test/support/with-${what}.ts`] });
const using = (programs) => ({ env: { PACKHORSE_TEST_PATH: programsOf(programs) } });

const EVERYDAY = files("git/everyday", "git/round-trip");
const WITH_GIT_LFS = files("lfs/everyday", "lfs/pointers", "lfs/push", "lfs/remotes");
/** The rest of test/git does not depend on the store, so one real server is enough for it. */
const STORE_DEPENDENT = [...folders("storage"), ...EVERYDAY, ...files("git/stores", "git/bad-input")];

/** Chosen with `--mode`, or by naming a file in test/interop or test/package. */
const suites = {
  test: () => ({
    ...shared,
    include: ["test/**/*.test.ts"],
    exclude: ["test/interop/**", "test/package/**", "**/node_modules/**"],
  }),
  quick: () => ({ ...shared, include: QUICK }),
  interop: () => ({
    teardownTimeout: shared.teardownTimeout,
    projects: [
      project("ceph", [...folders("storage", "interop"), ...EVERYDAY], having("ceph")),
      project("minio", STORE_DEPENDENT, { ...having("minio"), provide: { behindProxy: true } }),
      project("newest", [...folders("git", "keys"), ...files("sdk/filter", "sdk/hooks"), ...WITH_GIT_LFS], {
        ...having("ceph"),
        ...using("newest"),
      }),
      project("oldest", [...EVERYDAY, ...files("lfs/pointers")], using("oldest")),
    ],
  }),
  package: () => ({ ...shared, ...having("tarball"), include: folders("package"), testTimeout: 600_000 }),
};

const named = /\btest\/(interop|package)\b/.exec(process.argv.slice(2).join(" "))?.[1];

export default defineConfig(({ mode }) => ({
  test: { ...suites[named ?? mode](), sequence: { sequencer: LongestFirst } },
}));
