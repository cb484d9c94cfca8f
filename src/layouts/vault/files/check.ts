// Reads every part of some files and carries on past damage, for verify and repair.

import { collect } from "../../../support/bytes.js";
import type { Store } from "../../shared/context.js";
import type { StoredFile } from "../manifest/manifest.js";
import type { Damage } from "../upkeep-types.js";
import { downloadFiles, isDamage, type PartOptions, partPath, readPart } from "./parts.js";

export interface Findings<T extends StoredFile = StoredFile> {
  readonly damage: Damage[];
  /** Files with a missing or damaged part, or that are unusable for a fault of their own. */
  readonly broken: Set<T>;
}

const keyOf = (file: StoredFile, index: number): string => `objects/${partPath(file, index)}`;

/** @param consume gets each file's content, which ends early at a damaged part */
export async function checkFiles<T extends StoredFile>(
  store: Store,
  files: readonly T[],
  consume: (content: AsyncIterable<Uint8Array>, file: T) => Promise<void> = async (): Promise<void> => {},
): Promise<Findings<T>> {
  const faults = new Map<string, Damage>();
  const read = async (_: Store, file: T, index: number, options: PartOptions): Promise<Buffer | null> => {
    try {
      return await collect(await readPart(store, file, index, options));
    } catch (error) {
      if (!isDamage(error)) throw error;
      const path = keyOf(file, index);
      const finding = error.code === "PART_MISSING" ? "is missing" : "was changed, cut or swapped";
      faults.set(path, { code: error.code, message: `${path} ${finding}`, file: path });
      return null;
    }
  };
  await downloadFiles(store, files, consume, { task: "Checking parts", read });
  // In the order of `files`, since that of the store's answers differs from run to run.
  const damageOf = (file: T): Damage[] => file.parts.flatMap((_, index) => faults.get(keyOf(file, index)) ?? []);
  return { damage: files.flatMap(damageOf), broken: new Set(files.filter((file) => damageOf(file).length > 0)) };
}

/** Notes what is wrong with a file's content, unless a damaged part explains that already. */
export function addFault<T extends StoredFile>(
  { damage, broken }: Findings<T>,
  file: T,
  code: string,
  describe: (path: string) => string,
): void {
  if (broken.has(file)) return;
  const path = keyOf(file, 0);
  damage.push({ code, message: describe(path), file: path });
  broken.add(file);
}
