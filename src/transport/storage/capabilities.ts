// What a store whose every connection is dear, such as a git host, may tell and be told. All of it is optional.
import type { StorageOptions } from "./files.js";

/** Options of a read. A store may ignore all but the signal. */
export interface ReadOptions extends StorageOptions {
  /** A file may be given as this connection last saw it. The answer that there is no such file must still be current. */
  readonly allowStale?: boolean;
  /** The paths that the caller expects to open next, in order, so that one request can bring several. */
  readonly upcoming?: () => Iterable<string>;
}

/** Options of a write. A store may ignore all but the signal. */
export interface WriteOptions extends StorageOptions {
  /**
   * The file may be held back, for only this connection to see. It must be stored before or with the next change on this
   * connection that is not deferrable, and that change must not succeed without it.
   */
  readonly deferrable?: boolean;
}

/** How a store differs from the usual one. */
export interface StoreCapabilities {
  /** `compareAndSwap` is known to be atomic here, so no push needs to probe it. */
  readonly hasReliableSwap?: boolean;
  /** The store keeps no times. Its listings give the present, and `gc` judges a file's age by its name. */
  readonly lacksTimes?: boolean;
  /** The most bytes that one request may carry. A vault cuts its files into parts of half that, or 512 KiB at least. */
  readonly maxRequestSize?: number;
  /** Deletes many files at once, in place of a `deleteFile` for each. */
  deleteFiles?(paths: readonly string[], options?: StorageOptions): Promise<void>;
  /** Drops what the store still keeps of deleted and replaced files. `gc` ends with it, and passes its error on as a warning. */
  dropHistory?(options?: StorageOptions): Promise<void>;
}
