// The manifest as the code sees it. docs/format.md defines the stored form; codec.ts translates.
import type { ObjectFormat } from "../../../git/names.js";
import type { Ref } from "../../../git/refs/refs.js";
import { randomId } from "../../../support/bytes.js";
import { IntegrityError, NotSupportedError } from "../../../support/errors.js";
import { printable } from "../../../support/text.js";

/** Objects also carry the fields of later releases, so change them by spreading, never by rebuilding. */
export interface Manifest {
  readonly version: 1;
  readonly features: Readonly<Record<Activity, readonly string[]>>;
  readonly vault: string;
  /** The number of commits to the manifest so far. */
  readonly sequence: number;
  /** Parts uploaded by a writer that read an earlier sequence may have been deleted. */
  readonly floor: number;
  readonly objectFormat: ObjectFormat;
  readonly head: string | null;
  readonly refs: readonly VaultRef[];
  readonly protected: readonly string[];
  readonly displaced: readonly DisplacedHead[];
  /** The ids of the latest commits to the manifest, oldest first; the last is this one's. */
  readonly commits: readonly string[];
  /** Empty in a plaintext vault. */
  readonly rosters: readonly SignedRoster[];
  /** The public keys that rosters name, in base64, by the SHA-256 of their bytes. */
  readonly keys: Readonly<Record<string, string>>;
  /** In dependency order. */
  readonly files: readonly StoredFile[];
}

export type Activity = "read" | "write" | "collect";

export interface VaultRef {
  readonly name: string;
  readonly id: string;
  readonly peeled?: string;
}

/** A ref's value before it was forced or deleted. */
export interface DisplacedHead extends VaultRef {
  readonly reason: string;
  /** Seconds since 1970, by the pusher's clock. */
  readonly time: number;
}

export interface SignedRoster {
  readonly text: string;
  readonly signature: string;
}

export interface StoredFile {
  readonly id: string;
  readonly kind: string;
  /** The sequence of the manifest that its writer had read. */
  readonly sequence: number;
  /** The AES-256 key of its parts, in hex; absent in a plaintext vault. */
  readonly key?: string;
  readonly parts: readonly { readonly size: number; readonly sha256: string }[];
}

/** A file that holds some commits with their trees, once it is unpacked on the trees of its prerequisites. */
interface StoredPack extends StoredFile {
  readonly tips: readonly string[];
  readonly prerequisites: readonly string[];
  /** A low estimate of how large one commit's tree is, packed. It spares later pushes the measuring. */
  readonly treeSize?: TreeSize;
}

export interface TreeSize {
  readonly commit: string;
  readonly bytes: number;
}

export interface StoredBundle extends StoredPack {
  readonly kind: "bundle";
  /** Commits in the tips' history that later pushes have built on or named. Only a guide for readers. */
  readonly inner?: readonly string[];
  // Caches are described here, and not in `files`, so that a release that knows none drops their keys with the bundle.
  readonly snapshots?: readonly StoredSnapshot[];
  readonly packIndex?: StoredFile;
}

/** Commits without their history. A base has no prerequisites; a layer has. */
export interface StoredSnapshot extends StoredPack {
  readonly kind: "snapshot";
}

export const REMEMBERED_COMMITS = 200;

/** A vault before its first commit. */
export function emptyManifest(objectFormat: ObjectFormat): Manifest {
  return {
    version: 1,
    features: { read: [], write: [], collect: [] },
    vault: randomId(),
    sequence: 0,
    floor: 0,
    objectFormat,
    head: null,
    refs: [],
    protected: [],
    displaced: [],
    commits: [],
    rosters: [],
    keys: {},
    files: [],
  };
}

export function isEncrypted(manifest: Manifest): boolean {
  return manifest.rosters.length > 0;
}

export function bundlesOf({ files }: Pick<Manifest, "files">): StoredBundle[] {
  return files.filter((file): file is StoredBundle => file.kind === "bundle");
}

export function snapshotsOf(bundles: readonly StoredBundle[]): StoredSnapshot[] {
  return bundles.flatMap((bundle) => bundle.snapshots ?? []);
}

export function withSnapshots(bundle: StoredBundle, snapshots: readonly StoredSnapshot[]): StoredBundle {
  return { ...bundle, snapshots: snapshots.length > 0 ? snapshots : undefined };
}

export function packIndexesOf(bundles: readonly StoredBundle[]): StoredFile[] {
  return bundles.flatMap((bundle) => bundle.packIndex ?? []);
}

/** `files`, with each of `entries` in place of the entry that has its id. */
export function withEntries(files: readonly StoredFile[], entries: readonly StoredFile[]): StoredFile[] {
  const byId = new Map(entries.map((entry) => [entry.id, entry]));
  return files.map((file) => byId.get(file.id) ?? file);
}

/** The ids that are known to be whole once this bundle is unpacked on its prerequisites. */
export function providedBy(bundle: StoredBundle): readonly string[] {
  return bundle.inner ? [...bundle.tips, ...bundle.inner] : bundle.tips;
}

export function sizeOf(files: readonly StoredFile[]): number {
  return files.flatMap((file) => file.parts).reduce((sum, part) => sum + part.size, 0);
}

/** Ids whose whole history is known to be in the listed bundles. */
export function heldIds(manifest: Manifest): Set<string> {
  const fromBundles = bundlesOf(manifest).flatMap((bundle) => [...bundle.tips, ...bundle.prerequisites]);
  return new Set([...fromBundles, ...[...manifest.refs, ...manifest.displaced].map((ref) => ref.id)]);
}

/** The id of the commit that made `sequence`, if the manifest still records it. */
export function commitIdAt(manifest: Manifest, sequence: number): string | undefined {
  return manifest.commits[manifest.commits.length - 1 - (manifest.sequence - sequence)];
}

export function advertisedRefs(manifest: Manifest): Ref[] {
  return manifest.refs.map(({ name, id, peeled }) =>
    peeled ? { name, objectId: id, peeledObjectId: peeled } : { name, objectId: id },
  );
}

/** This release knows no optional feature, so any that an activity needs is one too many. */
export function requireFeatures(manifest: Pick<Manifest, "features">, activity: Activity): void {
  const unknown = manifest.features[activity];
  if (unknown.length > 0) throw tooNew(`To ${activity}, this vault needs ${printable(unknown.join(", "))}`);
}

export function tooNew(reason: string): NotSupportedError {
  return new NotSupportedError("FORMAT_TOO_NEW", `${reason}, which this release lacks. Upgrade git-packhorse.`);
}

export const RESTORE_MANIFEST = "Restore the file from a backup, or run git packhorse repair in an up-to-date clone.";

export function damagedManifest(reason: string, cause?: unknown): IntegrityError {
  return new IntegrityError("MANIFEST_DAMAGED", `The vault's manifest is damaged: ${reason}. ${RESTORE_MANIFEST}`, {
    cause,
  });
}
