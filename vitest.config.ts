import { defineConfig } from "vitest/config";

const shared = {
  setupFiles: ["test/support/isolate.ts"],
  globalSetup: ["test/support/with-commands.ts"],
  testTimeout: 180_000,
  hookTimeout: 180_000,
  teardownTimeout: 60_000,
  maxWorkers: "100%",
};

/** Chosen with `--mode`, or by naming a file in test/interop or test/package. */
const suites = {
  test: { include: ["test/**/*.test.ts"], exclude: ["test/interop/**", "test/package/**", "**/node_modules/**"] },
  interop: {
    include: ["test/{storage,git,interop}/**/*.test.ts"],
    globalSetup: [...shared.globalSetup, "test/support/with-ceph.ts"],
  },
  package: { include: ["test/package/**/*.test.ts"], fileParallelism: false, testTimeout: 600_000 },
};

const named = /\btest\/(interop|package)\b/.exec(process.argv.slice(2).join(" "))?.[1];

export default defineConfig(({ mode }) => ({ test: { ...shared, ...suites[named ?? mode] } }));
