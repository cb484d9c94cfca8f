import { lstat, readdir, rm } from "node:fs/promises";
import { hostname, tmpdir } from "node:os";
import { join } from "node:path";
import { createTemporaryFolder, type TemporaryFolder } from "../../git/temporary/folder.js";
import { sha256 } from "../../support/bytes.js";
import { hasCode } from "../../support/errors.js";
import { isRunning } from "../../support/process-list.js";
import type { RemoteContext } from "../../transport/remote/context.js";

/**
 * A folder for the private repository. It may come to hold a whole push, so it lies on the repository's disk and not in
 * the system's temporary folder, which is often small. What killed processes of this machine have left is removed.
 */
export async function createWorkFolder({ local, env }: RemoteContext): Promise<TemporaryFolder> {
  const stem = `tmp_packhorse-${sha256(hostname()).slice(0, 8)}-`;
  const createIn = async (parent: string): Promise<TemporaryFolder> => {
    for (const name of await readdir(parent).catch(() => [])) {
      if (name.startsWith(stem) && !isRunning(Number.parseInt(name.slice(stem.length), 10)))
        await removeIfOurs(join(parent, name)).catch(() => {});
    }
    return createTemporaryFolder(env, parent, `${stem}${process.pid}-`);
  };
  const temporary = env.TMPDIR || tmpdir();
  if (!local) return createIn(temporary);
  return createIn(local.commonDir).catch((error: unknown) => {
    if (!hasCode(error, "EACCES", "EROFS", "EPERM")) throw error;
    return createIn(temporary);
  });
}

/** Another user could swap a folder for a link while it is being removed. */
async function removeIfOurs(path: string): Promise<void> {
  const { uid } = await lstat(path);
  if (uid === (process.getuid?.() ?? uid)) await rm(path, { recursive: true, force: true });
}
