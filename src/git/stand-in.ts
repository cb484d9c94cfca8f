import { mkdir, readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { hasCode, unlessMissing } from "../support/errors.js";
import type { Environment } from "../support/process.js";
import { encodeText, joinLines, splitLines } from "../support/text.js";
import type { Repository } from "./repository.js";
import { createTemporaryFolder, type TemporaryFolder } from "./temporary.js";

/**
 * A scratch git directory with a repository's objects and config, but with refs of our choice. `git fetch`
 * and `git push` can work in it without touching a real ref, and one wildcard there can stand for any number of refs.
 */
export interface StandIn extends TemporaryFolder {
  /** The variables that make git use it. */
  readonly env: Environment;
  /** Where git has cut history there. */
  readShallow(): Promise<Set<string>>;
}

export interface StandInContent {
  readonly refs: Iterable<readonly [name: string, id: string]>;
  readonly shallow: ReadonlySet<string>;
  /** Lines to add to its config. */
  readonly settings?: readonly string[];
}

export async function createStandIn(
  repository: Repository,
  { refs, shallow, settings = [] }: StandInContent,
): Promise<StandIn> {
  const { commonDir, gitDir, objectDir, objectFormat } = repository;
  // Inside the repository, `includeIf "gitdir:…/"` goes on matching, and git prune clears what a killed process left.
  const folder = await createTemporaryFolder({}, objectDir).catch((error: unknown) => {
    if (!hasCode(error, "EACCES", "EROFS", "EPERM")) throw error;
    return createTemporaryFolder(repository.getEnvironment());
  });
  try {
    const config = [
      "[include]",
      ...[join(commonDir, "config"), join(gitDir, "config.worktree")].map((path) => `path = ${quoteConfig(path)}`),
      "[core]\nrepositoryformatversion = 1\nbare = true\nhooksPath = /dev/null\nlogAllRefUpdates = false",
      `[extensions]\nobjectFormat = ${objectFormat}`,
      ...settings,
    ];
    const write = (name: string, lines: Iterable<string>): Promise<void> =>
      writeFile(join(folder.path, name), encodeText(joinLines(lines)));
    await mkdir(join(folder.path, "refs"));
    await write("HEAD", ["ref: refs/heads/none"]);
    await write("config", config);
    await write(
      "packed-refs",
      Array.from(refs, ([name, id]) => `${id} ${name}`),
    );
    if (shallow.size > 0) await write("shallow", shallow);
  } catch (error) {
    await folder[Symbol.asyncDispose]();
    throw error;
  }
  const { GIT_ALTERNATE_OBJECT_DIRECTORIES } = repository.getEnvironment();
  const objects = { GIT_OBJECT_DIRECTORY: objectDir, GIT_ALTERNATE_OBJECT_DIRECTORIES };
  return {
    ...folder,
    env: { ...objects, GIT_DIR: folder.path, GIT_WORK_TREE: undefined, GIT_COMMON_DIR: undefined },
    readShallow: async (): Promise<Set<string>> =>
      new Set(splitLines((await unlessMissing(readFile(join(folder.path, "shallow"), "utf8"))) ?? "")),
  };
}

export function quoteConfig(value: string): string {
  return `"${value.replace(/["\\]/g, "\\$&").replaceAll("\n", "\\n")}"`;
}
