import { inBackground } from "../../support/async.js";
import { chunksOf } from "../../support/bytes.js";
import { formatBytes } from "../../support/text.js";
import type { Site } from "../site.js";
import type { BundlePlan, BundleSource } from "./history.js";
import { isEncrypted, type Manifest, type StoredBundle, type StoredFile, sizeOf } from "./manifest.js";
import { uploadFile } from "./parts.js";

/**
 * Packs and uploads a planned bundle. It counts for nothing until a manifest lists it.
 * @param base the manifest to build on. Packing starts at once, but nothing is sent before it is there
 */
export async function uploadBundle(
  site: Site,
  base: Manifest | Promise<Manifest>,
  source: BundleSource,
  plan: BundlePlan,
): Promise<StoredBundle> {
  const stop = new AbortController();
  const chunks = chunksOf(source.pack(plan, stop.signal));
  const first = inBackground(chunks.next());
  async function* content(): AsyncGenerator<Buffer> {
    for (let next = await first; !next.done; next = await chunks.next()) yield next.value;
  }
  let file: StoredFile;
  try {
    const manifest = await base;
    file = await uploadFile(site, content(), {
      kind: "bundle",
      sequence: manifest.sequence,
      encrypted: isEncrypted(manifest),
    });
  } finally {
    stop.abort();
    await chunks.return(undefined);
  }
  site.monitor?.detail?.(`Uploaded a bundle of ${formatBytes(sizeOf([file]))}; parts: ${file.parts.length}`);
  return { ...file, kind: "bundle", tips: [...new Set(plan.tips.values())], prerequisites: plan.prerequisites };
}

/** Whether an upload may still be listed: below the floor, `gc` may have deleted its parts. */
export function isListable(file: StoredFile, manifest: Manifest): boolean {
  return file.sequence >= manifest.floor && (file.key !== undefined) === isEncrypted(manifest);
}
