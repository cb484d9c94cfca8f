// A clone keeps the indexes that it has last seen. That spares downloading them, and lets `repair` put one back: an
// index has the only keys to its packs, and most clones have only a few of the files.
import { once } from "../../../../support/async.js";
import type { StoreContext } from "../../../shared/context.js";
import type { StoredFile } from "../../manifest/manifest.js";
import { Catalog, type KnownIndexes, type LfsIndex } from "./catalog.js";
import { decodeIndex, encodeIndex, indexesOf } from "./index-file.js";

const NOTE = "lfs-indexes";

export class IndexCopies {
  readonly #context: StoreContext;
  readonly #known: () => Promise<KnownIndexes>;
  #saved = "";

  constructor(context: StoreContext) {
    this.#context = context;
    this.#known = once(() => this.#load());
  }

  /** Downloads only the indexes of which there is no copy. */
  async readCatalog(files: readonly StoredFile[]): Promise<Catalog> {
    return indexesOf(files).length > 0 ? Catalog.read(this.#context, files, await this.#known()) : new Catalog([]);
  }

  /** Takes note of an index that we have written. */
  async add({ file, packs }: LfsIndex): Promise<void> {
    (await this.#known()).set(file.id, packs);
  }

  /** Keeps the indexes of a committed manifest, and no others. A failure costs only a download. */
  async save(files: readonly StoredFile[]): Promise<void> {
    const known = await this.#known();
    const ids = indexesOf(files).map(({ id }) => id);
    if (ids.join() === this.#saved || !ids.every((id) => known.has(id))) return;
    this.#saved = ids.join();
    const sections = ids.flatMap((id) => [Buffer.from(`index ${id}\n`), encodeIndex(known.get(id) ?? [])]);
    await this.#context.memory.write(NOTE, Buffer.concat([...sections, Buffer.from("end\n")])).catch(() => {});
  }

  async #load(): Promise<KnownIndexes> {
    const text = (await this.#context.memory.read(NOTE).catch(() => null))?.toString() ?? "";
    const known: KnownIndexes = new Map();
    for (const section of text.endsWith("\nend\n") ? text.slice(0, -4).split(/^index /m) : []) {
      const packs = section && decodeIndex(Buffer.from(section.slice(33)));
      if (packs) known.set(section.slice(0, 32), packs);
    }
    this.#saved = [...known.keys()].join();
    return known;
  }
}
