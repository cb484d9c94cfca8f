import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { unlessMissing } from "../../support/errors.js";
import type { Environment } from "../../support/process.js";
import { splitLines } from "../../support/text.js";
import type { Repository } from "../repository.js";
import { createTemporaryFolderIn, type TemporaryFolder } from "./folder.js";
import { type GitDirectoryContent, writeGitDirectory } from "./git-dir-files.js";

/**
 * A scratch git directory with a repository's objects and config, but with refs of our choice. `git fetch`
 * and `git push` can work in it without touching a real ref, and one wildcard there can stand for any number of refs.
 */
interface TemporaryGitDir extends TemporaryFolder {
  /** The variables that make git use it. */
  readonly env: Environment;
  /** Where git has cut history there. */
  readShallow(): Promise<Set<string>>;
}

interface TemporaryGitDirContent extends Pick<GitDirectoryContent, "refs" | "shallow" | "settings"> {
  /** Leaves out the repository's config, and with it what makes that a partial clone. */
  readonly ownConfig?: boolean;
}

/** Variables that would lead git from the temporary git directory back to the repository's refs or work tree. */
const UNSET = {
  GIT_ATTR_SOURCE: undefined,
  GIT_COMMON_DIR: undefined,
  GIT_REFERENCE_BACKEND: undefined,
  GIT_WORK_TREE: undefined,
};

export async function createTemporaryGitDir(
  repository: Repository,
  { ownConfig, ...content }: TemporaryGitDirContent,
): Promise<TemporaryGitDir> {
  const { commonDir, gitDir, objectDir, objectFormat } = repository;
  // Inside the repository, `includeIf "gitdir:…/"` goes on matching.
  const folder = await createTemporaryFolderIn(repository);
  try {
    const includes = ownConfig ? [] : [join(commonDir, "config"), join(gitDir, "config.worktree")];
    await writeGitDirectory(folder.path, { ...content, objectFormat, includes });
  } catch (error) {
    await folder[Symbol.asyncDispose]();
    throw error;
  }
  const { GIT_ALTERNATE_OBJECT_DIRECTORIES } = repository.getEnvironment();
  const objects = { GIT_OBJECT_DIRECTORY: objectDir, GIT_ALTERNATE_OBJECT_DIRECTORIES };
  return {
    ...folder,
    env: { ...objects, ...UNSET, GIT_DIR: folder.path },
    readShallow: async (): Promise<Set<string>> =>
      new Set(splitLines((await unlessMissing(readFile(join(folder.path, "shallow"), "utf8"))) ?? "")),
  };
}
