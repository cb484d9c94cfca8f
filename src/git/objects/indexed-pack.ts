// A pack together with an index that was made elsewhere, which spares `git index-pack`.
import { rename, rm } from "node:fs/promises";
import { type ByteSource, chunksOf, MIB } from "../../support/bytes.js";
import { readLazily, temporaryPathFor, writeNewFile } from "../../support/files.js";
import type { Repository } from "../repository.js";
import { readSharedRepository } from "../shared-repository.js";
import { packChecksumIn } from "./pack-index.js";
import { packPrefixOf } from "./packs.js";

/**
 * Stores both as they are. Nothing checks that an object has the id which the index gives it.
 * @param otherwise gets the pack if the index is not intact, or was made for another
 */
export async function installPack(
  repository: Repository,
  pack: ByteSource,
  index: Buffer,
  otherwise: (pack: ByteSource) => Promise<void>,
): Promise<void> {
  const checksum = packChecksumIn(index, repository.objectFormat);
  if (!checksum) return otherwise(pack);
  const { length } = checksum;
  let trailer: Buffer = Buffer.alloc(0);
  async function* watched(): AsyncGenerator<Buffer> {
    for await (const chunk of chunksOf(pack)) {
      trailer = Buffer.concat([trailer, chunk.subarray(-length)]).subarray(-length);
      yield chunk;
    }
  }
  const name = `${packPrefixOf(repository)}-${checksum.toString("hex")}`;
  const temporary = temporaryPathFor(name);
  const sharing = readSharedRepository(await repository.getConfig());
  // As git stores them: nobody may write.
  const options = { mode: 0o444, sharing: sharing && { ...sharing, bits: sharing.bits & 0o444 } };
  try {
    await writeNewFile(temporary, watched(), options);
    if (!trailer.equals(checksum)) return await otherwise(readLazily(temporary, MIB));
    await rename(temporary, `${name}.pack`);
    await writeNewFile(`${name}.idx`, index, options);
  } finally {
    await rm(temporary, { force: true });
  }
}
