import { stat } from "node:fs/promises";
import { join } from "node:path";
import { inspectObjects, revisionInput, TRUE_HISTORY } from "../../../git/objects/objects.js";
import type { Repository } from "../../../git/repository.js";
import { createTemporaryFolder } from "../../../git/temporary/folder.js";
import { readLazily } from "../../../support/files.js";
import { meterBytes, metered, relayGitProgress } from "../../../support/progress.js";
import { splitLines } from "../../../support/text.js";
import type { StoreContext } from "../../shared/context.js";
import { updateInfoPacks } from "./info-files.js";

/**
 * Stores what `include` reaches and the remote's `tips` do not, as a whole pack and then its index.
 * The pack is named after its checksum, as git names it: racing writers of one name then write the same bytes.
 */
export async function writePack(
  context: StoreContext,
  source: Repository,
  include: readonly string[],
  tips: readonly string[],
): Promise<void> {
  const { database, signal, monitor } = context;
  const exclude = (await inspectObjects(source, tips)).keys();
  await using folder = await createTemporaryFolder(context.env, source.objectDir);
  const onStderr = relayGitProgress(monitor);
  const flags = [
    "--revs",
    "--delta-base-offset",
    "--index-version=2",
    "--non-empty",
    onStderr ? "--progress" : "--quiet",
  ];
  const { stdout } = await source.run(["pack-objects", ...flags, join(folder.path, "pack")], {
    input: revisionInput(include, exclude),
    env: TRUE_HISTORY,
    onStderr,
  });
  // There are several if pack.packSizeLimit says so.
  const names = splitLines(stdout).flatMap((checksum) => [`pack-${checksum}.pack`, `pack-${checksum}.idx`]);
  for (const name of names) {
    const path = join(folder.path, name);
    const meter = meterBytes(name.endsWith(".pack") ? monitor : undefined, "Sending pack", (await stat(path)).size);
    await database.writeFile(`pack/${name}`, metered(readLazily(path), meter), { signal });
  }
  if (names.length > 0) await updateInfoPacks(context);
}
