import type { ByteSource } from "../support/bytes.js";
import { GitError } from "../support/errors.js";
import { type LfsPointer, listPointers } from "./pointers.js";

/** Somewhere to read LFS files from. Whoever reads one checks it against its pointer. */
export interface LfsSource {
  /** Null if it has no such file. */
  open(pointer: LfsPointer): Promise<ByteSource | null>;
}

/** Takes each file from the first of `sources` that has it. */
export function firstOf(...sources: readonly (LfsSource | null | undefined)[]): LfsSource {
  return {
    async open(pointer: LfsPointer): Promise<ByteSource | null> {
      for (const source of sources) {
        const content = await source?.open(pointer);
        if (content) return content;
      }
      return null;
    },
  };
}

export function unusableFiles(pointers: readonly LfsPointer[]): GitError {
  return new GitError(
    "BAD_LFS_FILE",
    `Git LFS files cannot be pushed, since they are missing or corrupt in this repository:${listPointers(pointers)}\n` +
      "Check them with git lfs fsck, and get them again with git lfs fetch --all.",
  );
}
