import { afterAll, afterEach, inject } from "vitest";
import { Sandbox } from "./sandbox.mjs";

export { freePort, serve } from "./loopback.mjs";

/**
 * The kinds of store that this run covers, unless PACKHORSE_TEST_STORES names others. Against a real server, folders
 * would only repeat `npm test`.
 */
export const STORE_KINDS =
  process.env.PACKHORSE_TEST_STORES?.split(",") ?? (inject("s3Server") ? ["s3"] : ["s3", "dir"]);

/** Call once, at the top of a test file. The proxy is reset after each test, and all is removed after the last. */
export async function sandbox() {
  const box = await Sandbox.create({
    bin: inject("bin"),
    cache: inject("cache"),
    server: inject("s3Server"),
    behindProxy: inject("behindProxy"),
  });
  afterEach(() => box.proxy.reset());
  afterAll(() => box.close());
  return box;
}

/** Makes `env` the whole of this process's environment, for code that takes no `env` option. */
export function replaceProcessEnv(env) {
  for (const name of Object.keys(process.env)) {
    if (!/^(VITEST|NODE_ENV$|PACKHORSE_TEST_)/.test(name)) delete process.env[name];
  }
  for (const [name, value] of Object.entries(env)) {
    if (value !== undefined) process.env[name] = value;
  }
}
