import { realpath } from "node:fs/promises";
import { homedir } from "node:os";
import { basename, dirname, join, relative } from "node:path";
import type { RemoteContext } from "../../transport/remote/context.js";
import type { Place } from "../../transport/remote/place.js";
import type { Spelling } from "../../transport/remote/records.js";

/** A folder is the same place by whichever links it is reached. */
export async function locateFolder({ uri, env, settings }: RemoteContext, folder: string): Promise<Place> {
  const name = await resolveLinks(folder);
  const paths = [folder, name].flatMap((path) => [path, `~/${relative(env.HOME ?? homedir(), path)}`]);
  // An endpoint that is set for all remotes means nothing to a folder, but is part of its spelling.
  const spell = (path: string): Spelling[] =>
    [settings.endpoint, undefined].map((endpoint) => ({ uri: uri.with({ path }), endpoint }));
  return { name, findSpellings: async () => paths.flatMap(spell) };
}

/** As far as the path exists. */
export async function resolveLinks(path: string): Promise<string> {
  const parent = dirname(path);
  return realpath(path).catch(async () => (parent === path ? path : join(await resolveLinks(parent), basename(path))));
}
