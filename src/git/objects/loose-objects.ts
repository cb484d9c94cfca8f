import { createHash } from "node:crypto";
import { createReadStream } from "node:fs";
import { mkdir, rename, rm, writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import { pipeline } from "node:stream/promises";
import { createInflate } from "node:zlib";
import type { ByteSource } from "../../support/bytes.js";
import { hasCode } from "../../support/errors.js";
import { temporaryPathFor } from "../../support/files.js";
import type { Repository } from "../repository.js";

const HEADER = /^(?:commit|tree|blob|tag) (0|[1-9]\d*)\0/;
const MAX_HEADER_BYTES = 32;

/** Relative to an object folder. */
export function loosePathOf(id: string): string {
  return `${id.slice(0, 2)}/${id.slice(2)}`;
}

/** Stores a loose object's file, in bounded memory, if it is the object that `id` names. Tells whether it was. */
export async function addLooseObject(repository: Repository, id: string, content: ByteSource): Promise<boolean> {
  const path = join(repository.objectDir, loosePathOf(id));
  const temporary = temporaryPathFor(path);
  await mkdir(dirname(path), { recursive: true });
  try {
    await writeFile(temporary, content);
    if ((await hashLooseObject(temporary, repository)) !== id) return false;
    await rename(temporary, path);
    return true;
  } finally {
    await rm(temporary, { force: true });
  }
}

async function hashLooseObject(path: string, { objectFormat }: Repository): Promise<string | null> {
  const hash = createHash(objectFormat);
  let start = "";
  let size = 0;
  try {
    await pipeline(createReadStream(path), createInflate(), async (chunks: AsyncIterable<Buffer>) => {
      for await (const chunk of chunks) {
        if (size < MAX_HEADER_BYTES) start += chunk.toString("latin1", 0, MAX_HEADER_BYTES);
        size += chunk.length;
        hash.update(chunk);
      }
    });
  } catch (error) {
    if (hasCode(error, "Z_DATA_ERROR", "Z_BUF_ERROR", "Z_NEED_DICT")) return null;
    throw error;
  }
  const [header = "", length] = HEADER.exec(start) ?? [];
  return header.length + Number(length) === size ? hash.digest("hex") : null;
}
