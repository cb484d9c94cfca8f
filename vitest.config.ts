import { defineConfig } from "vitest/config";
import { programsOf } from "./test/support/programs.mjs";

const shared = {
  setupFiles: ["test/support/isolate.ts"],
  globalSetup: ["test/support/with-commands.ts"],
  testTimeout: 180_000,
  hookTimeout: 180_000,
  teardownTimeout: 60_000,
  maxWorkers: "100%",
};

/** One part of the interop run; `--project NAME` runs it alone. */
const project = (name, folders, options) => ({
  test: { ...shared, name, include: folders.map((folder) => `test/${folder}*.test.ts`), ...options },
});
const on = (server) => ({ globalSetup: [...shared.globalSetup, `test/support/with-${server}.ts`] });
const using = (programs) => ({ env: { PACKHORSE_TEST_PATH: programsOf(programs) } });

/** Chosen with `--mode`, or by naming a file in test/interop or test/package. */
const suites = {
  test: () => ({
    ...shared,
    include: ["test/**/*.test.ts"],
    exclude: ["test/interop/**", "test/package/**", "**/node_modules/**"],
  }),
  interop: () => ({
    teardownTimeout: shared.teardownTimeout,
    projects: [
      project("ceph", ["storage/", "git/", "interop/"], on("ceph")),
      project("minio", ["storage/", "git/"], { ...on("minio"), provide: { behindProxy: true } }),
      project("newest", ["git/", "keys/"], using("newest")),
      project("oldest", ["git/everyday"], using("oldest")),
    ],
  }),
  package: () => ({
    ...shared,
    include: ["test/package/**/*.test.ts"],
    fileParallelism: false,
    testTimeout: 600_000,
  }),
};

const named = /\btest\/(interop|package)\b/.exec(process.argv.slice(2).join(" "))?.[1];

export default defineConfig(({ mode }) => ({ test: suites[named ?? mode]() }));
