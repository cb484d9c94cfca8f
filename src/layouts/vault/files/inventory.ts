import type { Store } from "../../shared/context.js";
import type { StoredFile } from "../manifest/manifest.js";
import type { Indexed } from "./kind.js";
import { FILE_KINDS } from "./kinds.js";
import { partPathsOf } from "./parts.js";

/** All that a manifest keeps alive: its own files, and those that they name. */
export interface Inventory extends Indexed {
  /** Whether a part, given relative to `objects/`, is listed or may be: an unreadable index may name any of its kind. */
  isListed(path: string): boolean;
}

export async function takeInventory(store: Store, listed: readonly StoredFile[]): Promise<Inventory> {
  const kinds: (Indexed & { readonly name: string })[] = [];
  for (const { name, findIndexed } of FILE_KINDS)
    if (findIndexed) kinds.push({ name, ...(await findIndexed(store, listed)) });
  const files = [...listed, ...kinds.flatMap((kind) => kind.files)];
  const optional = kinds.flatMap((kind) => kind.optional);
  const paths = new Set(partPathsOf([...files, ...optional]));
  const isListed = (path: string): boolean =>
    paths.has(path) || kinds.some(({ name, faults }) => faults.length > 0 && path.startsWith(`${name}/`));
  return { files, optional, faults: kinds.flatMap((kind) => kind.faults), isListed };
}
