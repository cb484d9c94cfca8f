import type { ByteSource } from "../../../../support/bytes.js";
import { meterBytes } from "../../../../support/progress.js";
import type { Store } from "../../../shared/context.js";
import { isEncrypted, type Manifest, type StoredFile } from "../../manifest/manifest.js";
import { uploadFile } from "../parts.js";

/** A larger cache must not travel with the manifest, or a git host that finds it too large would refuse both. */
const MAX_DEFERRED_BYTES = 64 * 1024;

interface CacheContent {
  readonly bytes: number;
  read(): ByteSource;
}

/** @param permitted nothing is sent before this resolves */
export async function uploadCache(
  store: Store,
  manifest: Manifest,
  kind: "snapshot" | "pack-index",
  content: CacheContent,
  permitted?: Promise<unknown>,
): Promise<StoredFile> {
  const meter = meterBytes(store.monitor, `Sending ${kind.replace("-", " ")}`, content.bytes);
  const { file, sent } = uploadFile(store, content.read(), {
    kind,
    sequence: manifest.sequence,
    encrypted: isEncrypted(manifest),
    deferrable: content.bytes <= MAX_DEFERRED_BYTES,
    permitted,
    onSent: meter.add,
  });
  await sent;
  meter.finish();
  return file;
}
