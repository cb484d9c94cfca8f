import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { type ByteSource, MIB } from "../../support/bytes.js";
import { readLazily } from "../../support/files.js";
import type { Repository } from "../repository.js";
import { createTemporaryFolderIn } from "./folder.js";

/** Bytes that wait in a temporary file, which is removed on disposal. */
export interface Spool extends AsyncDisposable {
  readonly bytes: number;
  read(): ByteSource;
}

/** Writes `content` beside a repository's objects. Null, as soon as that is clear, if it has more than `maxBytes`. */
export async function spool(
  repository: Repository,
  content: AsyncIterable<Buffer>,
  maxBytes: number = Number.POSITIVE_INFINITY,
): Promise<Spool | null> {
  let bytes = 0;
  async function* limited(): AsyncGenerator<Buffer> {
    for await (const chunk of content) {
      bytes += chunk.length;
      if (bytes > maxBytes) return;
      yield chunk;
    }
  }
  const folder = await createTemporaryFolderIn(repository);
  const path = join(folder.path, "spool");
  let result: Spool | null = null;
  try {
    await writeFile(path, limited());
    if (bytes <= maxBytes) result = { ...folder, bytes, read: (): ByteSource => readLazily(path, MIB) };
    return result;
  } finally {
    if (!result) await folder[Symbol.asyncDispose]();
  }
}
