import { encodeText } from "../../support/text.js";
import type { Repository } from "../repository.js";

export interface RefChange {
  readonly name: string;
  /** The value that the ref must still have; null if it must be absent. */
  readonly oldId: string | null;
  /** Null deletes the ref. */
  readonly newId: string | null;
}

/** git names one bad ref for each try, so tries are limited: the rest then count as failed. */
const MAX_TRIES = 20;

/**
 * Changes refs in one transaction. Unless `atomic`, a ref that cannot be changed does not hold back the others.
 * @returns git's reason for each ref that was left alone, by name
 */
export async function changeRefs(
  repository: Repository,
  changes: readonly RefChange[],
  { reason, atomic = false }: { reason: string; atomic?: boolean },
): Promise<Map<string, string>> {
  const zero = "0".repeat(repository.objectFormat === "sha1" ? 40 : 64);
  const failures = new Map<string, string>();
  let rest = changes;
  for (let tries = 1; rest.length > 0; tries++) {
    const commands = rest.map(({ name, oldId, newId }) => `update ${name}\0${newId ?? zero}\0${oldId ?? zero}\0`);
    // Without the closing word, input that an abort cut short would be committed in part.
    const input = `start\0${commands.join("")}commit\0`;
    const args = ["update-ref", "-m", reason, "--stdin", "-z"];
    const { code, stderr } = await repository.run(args, { input, accept: [1, 128], env: { LANGUAGE: "en" } });
    if (code === 0) break;
    const words = /^(?:fatal|error): (?:commit: )?(.*)/m.exec(stderr)?.[1] ?? "git update-ref failed";
    const named = / ref '(\S+)'/.exec(words)?.[1];
    const culprit = rest.find(({ name }) => encodeText(name).toString() === named);
    for (const { name } of culprit && !atomic && tries < MAX_TRIES ? [culprit] : rest) failures.set(name, words);
    rest = rest.filter(({ name }) => !failures.has(name));
  }
  return failures;
}
