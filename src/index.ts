// TypeScript 6 and later load no @types package by themselves.
/// <reference types="node" preserve="true" />
import "./support/bundlers.js";
import { BundleFileProtocol } from "./protocols/bundle-file.js";
import { LocalProtocol } from "./protocols/local.js";
import { NativeProtocol } from "./protocols/native/protocol.js";
import { storageProtocols } from "./protocols/storage-protocols.js";
import { defaultRegistry } from "./transport/registry.js";

export { BundleFetchConnection } from "./bundle/connection.js";
export type { PackConfig } from "./bundle/packs.js";
export { TransportBundleStream } from "./bundle/transport.js";
export type { BundleWriteOptions } from "./bundle/write-options.js";
export { BundleWriter } from "./bundle/writer.js";
export { GpgKeyring, type GpgKeyringOptions } from "./crypto/gpg/keyring.js";
export type { DecryptOptions, KeyInfo, Keyring, KeyringOptions } from "./crypto/keyring.js";
export { OpenPgpKeyring, type OpenPgpKeyringOptions } from "./crypto/openpgp-keyring.js";
export type { GitConfig } from "./git/config.js";
export type { ObjectFormat } from "./git/names.js";
export type { PackLock } from "./git/objects/quarantine.js";
export type { Ref } from "./git/refs/refs.js";
export { type InitOptions, Repository, type RepositoryOptions } from "./git/repository.js";
export type { GitOptions, GitResult } from "./git/run.js";
export type {
  AddMembersResult,
  CacheCount,
  ChangePassphraseOptions,
  ChangePassphraseResult,
  CloneInstructions,
  Conflict,
  ConflictReport,
  Damage,
  ExportedKey,
  FileRepair,
  GcOptions,
  GcResult,
  HeadResult,
  HeadsResult,
  InitVaultOptions,
  InitVaultResult,
  LfsCount,
  LockedKeyRepair,
  Member,
  MemberKey,
  MembersResult,
  NewPassphrase,
  ProtectResult,
  RecoveredCopy,
  RemoveMemberResult,
  RepairOptions,
  RepairResult,
  RestoreResult,
  StatusOptions,
  VaultStatus,
  VerifyResult,
} from "./layouts/vault/upkeep-types.js";
export type { LfsPointer } from "./lfs/pointers.js";
export { AmazonS3Protocol } from "./protocols/amazon-s3/protocol.js";
export { DirProtocol } from "./protocols/dir/protocol.js";
export { GitHostProtocol } from "./protocols/git-host/protocol.js";
export { S3Protocol } from "./protocols/s3/protocol.js";
export { SftpProtocol } from "./protocols/sftp/protocol.js";
export { StorageProtocol } from "./protocols/storage.js";
export { TestProtocol, type TestService, type TestServices } from "./protocols/test.js";
export type { ByteSource } from "./support/bytes.js";
export {
  BundleError,
  ContinuityError,
  GitError,
  IntegrityError,
  InterruptedError,
  isPackhorseError,
  KeyError,
  MigrationError,
  NotSupportedError,
  PackhorseError,
  PluginError,
  PolicyError,
  StorageError,
  StoredFileError,
  TransportError,
  UpkeepError,
  UsageError,
} from "./support/errors.js";
export type { Environment } from "./support/process.js";
export type { Progress, ProgressMonitor } from "./support/progress.js";
export type { BaseTransport } from "./transport/base-transport.js";
export { Connection } from "./transport/connection.js";
export { type DepthOptions, FetchConnection, type FetchObjectsOptions } from "./transport/fetch/connection.js";
export type { FetchOptions, FetchResult } from "./transport/fetch/process.js";
export type { OpenOptions, OperationOptions, TransferOptions, TransportOptions } from "./transport/options.js";
export { type DiscoveryOptions, discoverProtocols } from "./transport/plugins/discovery.js";
export { TransportProtocol, type URIishField } from "./transport/protocol.js";
export { PushConnection, type PushObjectsOptions } from "./transport/push/connection.js";
export type { PushOptions, PushResult } from "./transport/push/process.js";
export type { PushRequest, RemoteRefStatus, RemoteRefUpdate } from "./transport/push/ref-update.js";
export { RefSpec } from "./transport/refs/refspec.js";
export type { TrackingRefUpdate, TrackingResult } from "./transport/refs/tracking.js";
export { ProtocolRegistry } from "./transport/registry.js";
export type { RemoteConfig, TagOpt } from "./transport/remote/config.js";
export type { RemoteContext } from "./transport/remote/context.js";
export type { RemoteMemory } from "./transport/remote/records.js";
export type { Settings } from "./transport/remote/settings.js";
export { URIish, type URIParts } from "./transport/remote/uri.js";
export type { ReadOptions, StoreCapabilities, WriteOptions } from "./transport/storage/capabilities.js";
export { type VersionedFile, WalkRemoteObjectDatabase } from "./transport/storage/database.js";
export type { FileInfo, StorageOptions } from "./transport/storage/files.js";
export type { OperationResult } from "./transport/transfer.js";
export { Transport } from "./transport/transport.js";
export type { DoctorCheck } from "./upkeep/checklist.js";
export type { DoctorResult } from "./upkeep/doctor.js";
export type { MigrateOptions, MigrateResult } from "./upkeep/migrate.js";
export type { UpkeepOptions } from "./upkeep/open.js";
export { Upkeep } from "./upkeep/upkeep.js";

const BUILT_IN = [
  ...storageProtocols(),
  new NativeProtocol("ssh"),
  new NativeProtocol("http"),
  new NativeProtocol("git"),
  new BundleFileProtocol(),
  new LocalProtocol(),
];
for (const protocol of BUILT_IN.toReversed()) defaultRegistry.register(protocol);
