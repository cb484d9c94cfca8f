import { formatBytes } from "../../support/text.js";
import type { Site } from "../site.js";
import type { BundlePlan, BundleSource } from "./history.js";
import { isEncrypted, type Manifest, type StoredBundle, type StoredFile, sizeOf } from "./manifest.js";
import { uploadFile } from "./parts.js";

/** Packs and uploads a planned bundle. It counts for nothing until a manifest lists it. */
export async function uploadBundle(
  site: Site,
  manifest: Manifest,
  source: BundleSource,
  plan: BundlePlan,
): Promise<StoredBundle> {
  const file = await uploadFile(site, source.pack(plan), {
    kind: "bundle",
    sequence: manifest.sequence,
    encrypted: isEncrypted(manifest),
  });
  site.monitor?.detail?.(`Uploaded a bundle of ${formatBytes(sizeOf([file]))}; parts: ${file.parts.length}`);
  return { ...file, kind: "bundle", tips: [...new Set(plan.tips.values())], prerequisites: plan.prerequisites };
}

/** Whether an upload may still be listed: below the floor, `gc` may have deleted its parts. */
export function isListable(file: StoredFile, manifest: Manifest): boolean {
  return file.sequence >= manifest.floor && (file.key !== undefined) === isEncrypted(manifest);
}
