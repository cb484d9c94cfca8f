import { readdir, rm } from "node:fs/promises";
import { hostname } from "node:os";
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
  if (!local) return createTemporaryFolder(env);
  const stem = `tmp_packhorse-${sha256(hostname()).slice(0, 8)}-`;
  for (const name of await readdir(local.commonDir)) {
    if (name.startsWith(stem) && !isRunning(Number.parseInt(name.slice(stem.length), 10)))
      await rm(join(local.commonDir, name), { recursive: true, force: true }).catch(() => {});
  }
  return createTemporaryFolder(env, local.commonDir, `${stem}${process.pid}-`).catch((error: unknown) => {
    if (!hasCode(error, "EACCES", "EROFS", "EPERM")) throw error;
    return createTemporaryFolder(env);
  });
}
