import { preloadOpenPgp } from "../../crypto/openpgp.js";
import type { ObjectFormat } from "../../git/names.js";
import { once, sleep } from "../../support/async.js";
import { randomId, sha256 } from "../../support/bytes.js";
import {
  hasCode,
  isPackhorseError,
  messageOf,
  REFUSED_BY_STORE,
  StorageError,
  TRANSIENT,
  TransportError,
} from "../../support/errors.js";
import type { ReadOptions } from "../../transport/storage/capabilities.js";
import { isConditional } from "../../transport/storage/database.js";
import { requirePlaintextAllowed, type StoreContext, warn } from "../shared/context.js";
import { requireSafeWrites } from "../shared/probe.js";
import {
  continuityError,
  type KnownManifest,
  readLastAccepted,
  recordAccepted,
  warnOfStaleCopy,
} from "./manifest/continuity.js";
import { openManifest, sealManifest } from "./manifest/envelope.js";
import {
  commitIdAt,
  emptyManifest,
  isEncrypted,
  type Manifest,
  REMEMBERED_COMMITS,
  requireFeatures,
} from "./manifest/manifest.js";
import { findCreatorKey, withFirstRoster } from "./members/first-roster.js";
import { memberFingerprints, passphraseMembers } from "./members/roster.js";
import { findMemberSigner, type Signer } from "./members/signer.js";
import { acceptPlaintext } from "./members/trust.js";
import { type EarlyDownload, MANIFEST_PATH, readStoredManifest, type StoredManifest } from "./stored-manifest.js";

/** The vault at one moment. */
export interface VaultState extends KnownManifest {
  readonly version: string;
}

/** What a change answers if it has found out that the manifest it was given has been replaced. */
export const OUTDATED: unique symbol = Symbol("outdated");

/**
 * Makes the next manifest out of the current one, or answers null to commit nothing. It is called again after each
 * lost race, and must judge everything afresh. Sequence and commit ids are filled in for it.
 */
export type Change = (current: Manifest | null) => Promise<Manifest | null | typeof OUTDATED>;

type PartsSent = () => Promise<void>;

export interface VaultOptions {
  /** What to check against, in place of the clone's record. */
  readonly known?: KnownManifest;
  /** The download that the first reading uses. */
  readonly download?: EarlyDownload;
  /** A hint, so that what a push needs can be loaded early. */
  readonly forPush?: boolean;
  /** False keeps reading from changing the clone's record. */
  readonly record?: boolean;
  /** Waits before another attempt. The simulation of races puts its own in. */
  readonly pause?: typeof sleep;
}

const MAX_LOST_RACES = 100;
/** Swaps that fail though nobody else has written. The database has retried each already. */
const MAX_STALLS = 2;
const MAX_PAUSE_MS = 8000;
/** The one commit point: reads the manifest with every check, and replaces it by compare-and-swap. */
export class Vault {
  readonly context: StoreContext;
  readonly #options: VaultOptions;
  readonly #mayWriteConditionally: () => Promise<boolean>;
  #known: KnownManifest | null | undefined;
  #download: EarlyDownload | undefined;
  #signer: Signer | undefined;

  constructor(context: StoreContext, options: VaultOptions = {}) {
    this.context = context;
    this.#known = options.known;
    this.#download = options.download;
    this.#options = options;
    this.#mayWriteConditionally = once(() => requireSafeWrites(context));
  }

  /** Null if there is no manifest and this clone has never seen one. */
  async read(options?: Pick<ReadOptions, "allowStale">): Promise<VaultState | null> {
    const { context } = this;
    const download = this.#download;
    this.#download = undefined;
    // The record comes first: what another process records after our download must not look like a rollback.
    const known = this.#known ?? (await readLastAccepted({ ...context, memory: (download ?? context).memory }));
    const needsOpenPgp = known ? this.#options.forPush && isEncrypted(known.manifest) : context.settings.gpg !== false;
    if (needsOpenPgp) preloadOpenPgp();
    const file = await (download?.file ?? this.readStored(options));
    if (!file && known) {
      const hint = /^(?:dir|sftp)$/.test(context.uri.scheme ?? "") ? "; perhaps a disk is not mounted" : "";
      throw continuityError(context, "VANISHED", `is gone, though this clone has seen it${hint}`);
    }
    if (!file) return null;
    const digest = sha256(file.bytes);
    const opened = digest === known?.digest ? null : await openManifest(context, file.bytes, known?.manifest ?? null);
    const state = { manifest: (opened ?? (known as KnownManifest)).manifest, digest, version: file.version };
    if (!isEncrypted(state.manifest)) acceptPlaintext(context);
    await warnOfStaleCopy(context, state.manifest, !known);
    // Each spelling needs a record of its own, for the day on which it leads elsewhere.
    const unrecorded = opened?.signed ?? known?.fromOtherRecord;
    if (this.#options.record !== false)
      await (unrecorded ? this.#record(state, unrecorded) : context.memory.confirmPlace?.());
    this.#known = state;
    return state;
  }

  async #record(state: KnownManifest, signed: Buffer): Promise<void> {
    await recordAccepted(this.context, state, signed);
    if (passphraseMembers(state.manifest).length === 0) return;
    await (await import("./members/passphrase/locked-keys.js")).keepCopies(this.context, state.manifest);
  }

  readStored(options?: Pick<ReadOptions, "allowStale">): Promise<StoredManifest | null> {
    return readStoredManifest(this.context, options);
  }

  /** The state before a new vault's first commit: no refs, and unless `gpg` is false, a first roster. */
  async initialManifest(objectFormat: ObjectFormat): Promise<Manifest> {
    const { context } = this;
    const empty = emptyManifest(objectFormat);
    if (context.settings.gpg === false) {
      warn(context, `The new vault at ${context.uri} is not encrypted, because gpg is set to false.`);
      return empty;
    }
    this.#signer = await findCreatorKey(context);
    return withFirstRoster(context, empty, this.#signer);
  }

  /** Finds out, before anything is uploaded, whether this user can commit here. Null is the signer of a plaintext vault. */
  async prepareToWrite(manifest: Manifest): Promise<Signer | null> {
    requireFeatures(manifest, "write");
    const members = memberFingerprints(manifest);
    if (!isEncrypted(manifest)) requirePlaintextAllowed(this.context);
    else if (!members.includes(this.#signer?.fingerprint ?? ""))
      this.#signer = await findMemberSigner(this.context, manifest);
    await this.#mayWriteConditionally();
    return isEncrypted(manifest) ? (this.#signer ?? null) : null;
  }

  /**
   * Commits a change, again and again if it loses races. Resolves to the manifest that was committed, once that is
   * certain, or to null if `change` gave up.
   * @param partsSent awaited between signing and swapping, for a change whose parts may still be on their way
   */
  async commit(base: VaultState | null, change: Change, partsSent?: PartsSent): Promise<Manifest | null> {
    let current = base;
    for (let lost = 0; lost < MAX_LOST_RACES; lost++) {
      const draft = await change(current?.manifest ?? null);
      if (!draft) return null;
      if (draft === OUTDATED) {
        current = await this.read();
        continue;
      }
      const next = {
        ...draft,
        sequence: (current?.manifest.sequence ?? 0) + 1,
        commits: [...(current?.manifest.commits ?? []), randomId()].slice(-REMEMBERED_COMMITS),
      };
      const winner = await this.#race(current, next, lost, partsSent);
      if (!winner) return next;
      current = winner;
      this.context.monitor?.detail?.("Another write came first; trying again");
    }
    throw new TransportError(
      "REMOTE_BUSY",
      `${this.context.uri} is too busy: ${MAX_LOST_RACES} other writes came first. Nothing changed; try again.`,
    );
  }

  /**
   * Tries until `next` has landed (null), or never can because another write has taken its place (the vault since).
   * A write that seemed to fail may land late, in place of a later try, so every try sends the same content.
   */
  async #race(
    current: VaultState | null,
    next: Manifest,
    lost: number,
    partsSent?: PartsSent,
  ): Promise<VaultState | null> {
    for (let stalls = 0; ; ) {
      const started = Date.now();
      const { landed, error } = await this.replace(current?.version ?? null, next, partsSent);
      if (landed) return null;

      const longest = Math.min(MAX_PAUSE_MS, Math.max(50, Date.now() - started) * 2 ** (lost + stalls + 1));
      await (this.#options.pause ?? sleep)(Math.random() * longest, this.context.signal);
      const after = await this.#readAfterFailure(error);
      if (after && after.digest !== current?.digest) {
        const winner = commitIdAt(after.manifest, next.sequence);
        if (winner) return winner === next.commits.at(-1) ? null : after;
        throw this.#inDoubt(`more than ${REMEMBERED_COMMITS} other writes came before it could be checked`);
      }
      if (stalls === 0 && hasCode(error, ...REFUSED_BY_STORE)) throw error;
      if (++stalls >= MAX_STALLS) throw this.#inDoubt(error ?? "the store keeps refusing the write");
    }
  }

  /** One attempt to put `manifest` in place of the file at `version`. If it has not surely landed, it still may have. */
  async replace(
    version: string | null,
    manifest: Manifest,
    partsSent?: PartsSent,
  ): Promise<{ landed: boolean; error?: unknown }> {
    const { signed, stored } = await sealManifest(this.context, manifest, await this.prepareToWrite(manifest));
    await partsSent?.();
    try {
      if (!(await this.#swap(version, stored))) return { landed: false };
    } catch (error) {
      if (hasCode(error, "ABORTED", "OUTCOME_UNKNOWN")) throw error;
      return { landed: false, error };
    }
    this.#known = { manifest, digest: sha256(stored) };
    await recordAccepted(this.context, this.#known, signed);
    return { landed: true };
  }

  async #swap(version: string | null, stored: Buffer): Promise<boolean> {
    const { database, signal } = this.context;
    if ((await this.#mayWriteConditionally()) && isConditional(database)) {
      return database.compareAndSwap(MANIFEST_PATH, version, stored, { signal });
    }
    // singleWriter: not atomic, but it narrows the gap from the whole push to one request.
    if (((await this.readStored())?.version ?? null) !== version) return false;
    await database.writeFile(MANIFEST_PATH, stored, { signal });
    return true;
  }

  async #readAfterFailure(writeError: unknown): Promise<VaultState | null> {
    try {
      return await this.read();
    } catch (error) {
      const unanswered = !isPackhorseError(error) || hasCode(error, ...REFUSED_BY_STORE, ...TRANSIENT);
      if (!unanswered) throw error;
      if (hasCode(writeError, ...REFUSED_BY_STORE)) throw writeError;
      throw this.#inDoubt(writeError ?? error);
    }
  }

  #inDoubt(cause: unknown): StorageError {
    const message =
      `It is not known whether the change reached ${this.context.uri}: ${messageOf(cause).replace(/\.$/, "")}. ` +
      "The vault is whole either way. Fetch to see its state, then try again.";
    return new StorageError("OUTCOME_UNKNOWN", message, { cause });
  }
}
