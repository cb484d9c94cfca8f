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

/** They use servers of their own, or test only the client: what it sends, and what it makes of made-up replies. */
const NEVER_ON_A_SERVER = files(
  "storage/bundles-layout",
  "storage/costs",
  "storage/faults",
  "storage/s3-credentials",
  "storage/s3-network",
  "storage/s3-plain-get",
  "storage/s3-slow-line",
  "storage/walk-layout",
);
/** One real server is enough for these: what tells servers apart is in the conformance suite and the races. */
const ONLY_ON_CEPH = files("storage/s3-replies");
/** For these it is the one behind TLS and a proxy, which bear on retries and on buffering. */
const ONLY_ON_MINIO = files("git/memory", "storage/retries");

/** They start first, so that no run ends with one long file on one core. */
const LONGEST = files(
  "package/install",
  "package/home-line",
  "package/upgrade",
  "package/sdk",
  "storage/kills",
  "storage/conformance",
  "git-host/conformance",
  "sftp/conformance",
  "sdk/conformance",
  "passphrase/stores",
  "lfs/upkeep",
  "caches/snapshots",
  "caches/upkeep",
  "git/differential",
  "lfs/kills",
  "passphrase/kills",
  "git/memory",
  "upkeep/many-pushes",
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
const project = (name, include, { except = [], ...options }) => ({
  test: { ...shared, name, include, exclude: [...NEVER_ON_A_SERVER, ...except], ...options },
});
const having = (what) => ({ globalSetup: [...shared.globalSetup, `test/support/with-${what}.ts`] });
const using = (programs, env) => ({ env: { PACKHORSE_TEST_PATH: programsOf(programs), ...env } });

/** The random sequences go on from where those of `npm test` end. */
const LATER_SEEDS = { PACKHORSE_TEST_FIRST_SEED: process.env.PACKHORSE_TEST_FIRST_SEED ?? "3" };

const EVERYDAY = files("git/everyday", "git/round-trip");
const WITH_GIT_LFS = files("lfs/everyday", "lfs/pointers", "lfs/push", "lfs/remotes");
/** It has git pack and unpack commits without their history. */
const WITH_TREES = files("caches/git-versions");
/** It has git carry a vault, with the settings that each version knows. */
const ON_A_GIT_HOST = files("git-host/settings");
/** It has git ask its helpers and the user. */
const WITH_CREDENTIALS = files("passphrase/asking");
/** The rest of test/git does not depend on the store. */
const STORE_DEPENDENT = [...folders("storage"), ...EVERYDAY, ...files("git/stores", "git/bad-input", "git/memory")];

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
      project("ceph", [...folders("storage", "interop"), ...files("git/everyday", "passphrase/stores")], {
        ...having("ceph"),
        except: ONLY_ON_MINIO,
      }),
      project("minio", STORE_DEPENDENT, { ...having("minio"), except: ONLY_ON_CEPH, provide: { behindProxy: true } }),
      project(
        "newest",
        [
          ...folders("git", "keys"),
          ...files("sdk/filter", "sdk/hooks"),
          ...WITH_TREES,
          ...WITH_GIT_LFS,
          ...ON_A_GIT_HOST,
          ...WITH_CREDENTIALS,
        ],
        {
          ...having("ceph"),
          ...using("newest", LATER_SEEDS),
          except: files("git/code-cache", "git/memory", "keys/team"),
          provide: { anyKind: "dir" },
        },
      ),
      project(
        "oldest",
        [...EVERYDAY, ...files("lfs/pointers"), ...WITH_TREES, ...ON_A_GIT_HOST, ...WITH_CREDENTIALS],
        using("oldest"),
      ),
    ],
  }),
  package: () => ({
    ...shared,
    ...having("tarball"),
    include: folders("package"),
    provide: { ownCodeCaches: true },
    testTimeout: 600_000,
  }),
};

const named = /\btest\/(interop|package)\b/.exec(process.argv.slice(2).join(" "))?.[1];

export default defineConfig(({ mode }) => ({
  test: { ...suites[named ?? mode](), sequence: { sequencer: LongestFirst } },
}));
