import { anySignal, inBackground } from "../../../../support/async.js";
import { meterBytes } from "../../../../support/progress.js";
import { formatBytes } from "../../../../support/text.js";
import type { Store } from "../../../shared/context.js";
import type { BundlePlan, BundleSource } from "../../history.js";
import { isEncrypted, type Manifest, type StoredBundle, type StoredFile, sizeOf } from "../../manifest/manifest.js";
import { type Upload, type UploadTarget, uploadFile } from "../parts.js";

export interface BundleUpload extends Upload<StoredBundle> {
  /** Ends the upload if it is still under way, and waits for that. */
  cancel(): Promise<void>;
}

/** Starts to pack and upload a planned bundle. It counts for nothing until a manifest lists it. */
export function startUpload(
  store: Store,
  source: BundleSource,
  plan: BundlePlan,
  target: Omit<UploadTarget, "kind">,
): BundleUpload {
  const stop = new AbortController();
  const signal = anySignal(store.signal, stop.signal);
  target.permitted?.catch(() => stop.abort());
  const meter = meterBytes(store.monitor, "Sending bundle");
  const upload = uploadFile(store, source.pack(plan, signal), { ...target, kind: "bundle", onSent: meter.add }, signal);
  const describe = (file: StoredFile): StoredBundle => {
    store.monitor?.detail?.(`Made a bundle of ${formatBytes(sizeOf([file]))}; parts: ${file.parts.length}`);
    return { ...file, kind: "bundle", tips: [...new Set(plan.tips.values())], prerequisites: plan.prerequisites };
  };
  return {
    file: inBackground(upload.file.then(describe)),
    sent: inBackground(upload.sent.then(meter.finish)),
    async cancel(): Promise<void> {
      stop.abort();
      await upload.sent.catch(() => {});
    },
  };
}

/** Packs and uploads a planned bundle, to build on `manifest`. */
export async function uploadBundle(
  store: Store,
  manifest: Manifest,
  source: BundleSource,
  plan: BundlePlan,
): Promise<StoredBundle> {
  const { file, sent } = startUpload(store, source, plan, {
    sequence: manifest.sequence,
    encrypted: isEncrypted(manifest),
  });
  await sent;
  return file;
}
