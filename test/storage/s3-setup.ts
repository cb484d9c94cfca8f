import { expect, onTestFinished } from "vitest";
import { S3Protocol } from "../../src/protocols/s3/protocol.js";
import { createRemoteContext } from "../../src/transport/remote/context.js";
import { URIish } from "../../src/transport/remote/uri.js";

/** Opens a bucket's database as `user`, with `env` on top of theirs. Its `warnings` collect what it warns of. */
export async function openDatabase(user, url, { env = {}, ...options } = {}) {
  const [uri, warnings] = [URIish.parse(url), []];
  const monitor = { warning: (text) => warnings.push(text) };
  const context = await createRemoteContext(uri, null, undefined, {
    ...options,
    monitor,
    env: { ...user.env, ...env },
  });
  return Object.assign(closing(await new S3Protocol().openDatabase(uri, context)), { warnings });
}

export async function read(database, path) {
  return Buffer.concat(await (await database.open(path)).toArray());
}

/** Closes a server or a database when the test ends. */
export function closing(resource) {
  onTestFinished(() => resource.close());
  return resource;
}

export const failing = (code, words) => ({ code, message: expect.stringMatching(words) });
