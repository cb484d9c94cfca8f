import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { hasCode } from "../../support/errors.js";
import type { Environment } from "../../support/process.js";
import type { ObjectFormat } from "../names.js";
import { Repository } from "../repository.js";
import { writeGitDirectory } from "./git-dir-files.js";

export interface TemporaryFolder extends AsyncDisposable {
  readonly path: string;
}

/** A folder that only this user can read, removed on disposal. */
export async function createTemporaryFolder(
  env: Environment,
  parent?: string,
  prefix = "tmp_packhorse-",
): Promise<TemporaryFolder> {
  const path = await mkdtemp(join(parent ?? (env.TMPDIR || tmpdir()), prefix));
  return { path, [Symbol.asyncDispose]: (): Promise<void> => rm(path, { recursive: true, force: true }) };
}

/** One among a repository's objects, if they may be written. There, git prune clears what a killed process left. */
export function createTemporaryFolderIn(repository: Repository): Promise<TemporaryFolder> {
  return createTemporaryFolder({}, repository.objectDir).catch((error: unknown) => {
    if (!hasCode(error, "EACCES", "EROFS", "EPERM")) throw error;
    return createTemporaryFolder(repository.getEnvironment());
  });
}

/** An empty bare repository for work that has no local one, removed on disposal. */
export async function createTemporaryRepository(
  objectFormat: ObjectFormat,
  env: Environment,
): Promise<AsyncDisposable & { readonly repository: Repository }> {
  const folder = await createTemporaryFolder(env);
  try {
    await writeGitDirectory(folder.path, { objectFormat });
    return { ...folder, repository: await Repository.openBare(folder.path, { env }) };
  } catch (error) {
    await folder[Symbol.asyncDispose]();
    throw error;
  }
}
