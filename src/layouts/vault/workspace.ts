import { tmpdir } from "node:os";
import { noteFullDisk } from "../../git/full-disk.js";
import type { ObjectFormat } from "../../git/names.js";
import { listPromisors } from "../../git/objects/partial-clone.js";
import type { Repository } from "../../git/repository.js";
import { withSettings } from "../../git/run.js";
import { createTemporaryRepository } from "../../git/temporary/folder.js";
import { GitError, isPackhorseError, messageOf } from "../../support/errors.js";
import type { RemoteContext } from "../../transport/remote/context.js";
import type { StoreContext } from "../shared/context.js";
import { gitHistory } from "./git-history.js";
import type { History } from "./history.js";

/** Where upkeep handles objects. Each scratch is apart from every other. */
export interface Workspace {
  /** May have some of the vault's objects already, which spares downloading them. */
  readonly local: History;
  /** Has no objects, so what is whole there came from the vault. */
  readonly blank: History;
}

/** Runs `work` with a bare repository that is empty, and is removed afterwards. */
export async function withBlankRepository<T>(
  context: StoreContext,
  format: ObjectFormat,
  work: (repository: Repository) => Promise<T>,
): Promise<T> {
  const parent = context.env.TMPDIR || tmpdir();
  await using temporary = await createTemporaryRepository(format, context.env).catch(async (cause: unknown) => {
    if (isPackhorseError(cause) && cause.code !== "GIT_FAILED") throw cause;
    const words = messageOf(cause);
    const note = words.includes("is full") ? "" : await noteFullDisk(words, parent, context.env);
    const message = `No repository can be made in the temporary folder ${parent}, which TMPDIR chooses: ${words}`;
    throw new GitError("GIT_FAILED", note ? `${message}.${note}` : message, { cause });
  });
  // A stored pack index must come out the same for everyone.
  const env = withSettings(temporary.repository.getEnvironment(), [["pack.indexVersion", "2"]]);
  // git's words are what tells this machine's trouble from a vault's damage, so they must not be translated.
  return await work(temporary.repository.with({ signal: context.signal, env: { ...env, LANGUAGE: "en" } }));
}

export function withWorkspace<T>(
  context: StoreContext,
  format: ObjectFormat,
  work: (workspace: Workspace) => Promise<T>,
  clone: Repository | null = context.local,
): Promise<T> {
  return withBlankRepository(context, format, async (repository) => {
    const blank = await gitHistory(repository, context.monitor);
    const local = clone?.objectFormat === format ? await gitHistory(clone, context.monitor) : blank;
    return work({ local, blank });
  });
}

/** Null for a partial clone, which takes objects that it lacks for present, and would ask its server for them. */
export function unlessPartialClone({ config, local }: RemoteContext): Repository | null {
  return listPromisors(config).length > 0 ? null : local;
}
