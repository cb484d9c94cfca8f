// Replacing a file on a server whose rename does not. The old file is first renamed aside, and removed only once the new
// one has its name. Wherever that is cut off, one of the two names has a whole file, and readers try both.
import { posix } from "node:path";
import { hasCode } from "../../support/errors.js";
import { type Client, isFile } from "./client.js";
import { Refusal } from "./errors.js";
import { removeFile } from "./file-system.js";
import type { Entry } from "./packets.js";

const ASIDE = /^\.(.+)\.replaced$/s;

/** With its dot, nobody takes it for a ref. */
export function asidePathOf(file: string): string {
  return posix.join(posix.dirname(file), `.${posix.basename(file)}.replaced`);
}

export async function replaceInSteps(client: Client, from: string, file: string): Promise<void> {
  const aside = asidePathOf(file);
  try {
    await client.rename(from, file);
  } catch (error) {
    if (!(error instanceof Refusal) || hasCode(error, "ENOENT") || !isFile(await client.stat(file))) throw error;
    await removeFile(client, aside);
    await client.rename(file, aside);
    await client.rename(from, file).catch(async (error: unknown) => {
      await client.rename(aside, file).catch(() => {});
      throw error;
    });
  }
  await removeFile(client, aside).catch(() => {});
}

/** Opens a file under whichever name it has. A writer may give it its own name back between two looks. */
export async function openEither<T>(file: string, open: (path: string) => Promise<T | null>): Promise<T | null> {
  return (await open(file)) ?? (await open(asidePathOf(file))) ?? open(file);
}

/** A folder's entries as readers find them: a file that is set aside counts only where no other has taken its place. */
export function withAsidesInPlace(entries: readonly Entry[]): Entry[] {
  const names = new Set(entries.map(({ name }) => name));
  return entries.flatMap((entry) => {
    const name = isFile(entry) ? ASIDE.exec(entry.name)?.[1] : undefined;
    if (name === undefined) return [entry];
    return names.has(name) || /^\.\.?$/.test(name) ? [] : [{ ...entry, name }];
  });
}
