import { type Repository, requireLocal } from "../git/repository.js";
import { during } from "../layouts/shared/context.js";
import type {
  AddMembersResult,
  ChangePassphraseOptions,
  ChangePassphraseResult,
  ExportedKey,
  GcOptions,
  GcResult,
  HeadResult,
  HeadsResult,
  InitVaultOptions,
  InitVaultResult,
  MemberKey,
  MembersResult,
  NewPassphrase,
  ProtectResult,
  RemoveMemberResult,
  RepairOptions,
  RepairResult,
  RestoreResult,
  StatusOptions,
  VaultStatus,
  VerifyResult,
} from "../layouts/vault/upkeep-types.js";
import { Vault } from "../layouts/vault/vault.js";
import type { StorageTransport } from "../protocols/storage.js";
import { anySignal, inBackground } from "../support/async.js";
import { UsageError } from "../support/errors.js";
import { runAbortable } from "../support/interruption.js";
import { Lifetime } from "../support/lifetime.js";
import type { OperationOptions } from "../transport/options.js";
import type { URIish } from "../transport/remote/uri.js";
import { checkOpenArguments } from "../transport/transport.js";
import type { DoctorResult } from "./doctor.js";
import type { MigrateOptions, MigrateResult } from "./migrate.js";
import { openStorage, type UpkeepOptions, warnOfOtherPushUrls } from "./open.js";

type Work<T> = (vault: Vault, operations: typeof import("./operations.js")) => Promise<T>;

/**
 * Looks after one vault. Each method does what the command of its name does, and resolves to what that prints with
 * `--json`. Damage and failed checks are results; what keeps a method from doing its work throws.
 */
export class Upkeep implements AsyncDisposable {
  /** The remote's URL. */
  readonly uri: URIish;
  /** Absent if the remote was given by its URL. */
  readonly remoteName: string | undefined;
  readonly #transport: StorageTransport;
  readonly #lifetime: Lifetime;

  private constructor(transport: StorageTransport, remoteName: string | undefined, { signal }: UpkeepOptions) {
    this.uri = transport.uri;
    this.remoteName = remoteName;
    this.#transport = transport;
    this.#lifetime = new Lifetime(signal, () => this.close());
  }

  /**
   * Opens a remote's name, a URL or a folder. It contacts nobody.
   * @param local the clone whose settings, objects and record of the vault are used; null works without one
   */
  static async open(local: Repository | null, remote: string | URIish, options: UpkeepOptions = {}): Promise<Upkeep> {
    // An unset shell variable gives an empty name, which gets the message for an unknown remote.
    if (remote !== "") checkOpenArguments("Upkeep.open", local, remote);
    const { transport, name } = await openStorage(local, remote, options);
    return new Upkeep(transport, name, options);
  }

  /** Copies every ref of any remote into a new vault, and verifies the copy. The source is only read. */
  static async migrate(
    local: Repository | null,
    from: string | URIish,
    to: string | URIish,
    options: MigrateOptions = {},
  ): Promise<MigrateResult> {
    checkOpenArguments("Upkeep.migrate", local, from);
    await using target = await Upkeep.open(local, to, options);
    return await target.#run({}, ({ context }, operations) => operations.migrate(local, from, context, options));
  }

  /**
   * Checks git, the helpers, the settings and the key, and with `remote` that too. It writes only the store's probe file.
   * @param local if this is a promise that fails, its failure is reported as a failed check
   */
  static async doctor(
    local: Repository | null | Promise<Repository | null>,
    remote?: string | URIish,
    options: UpkeepOptions = {},
  ): Promise<DoctorResult> {
    checkOpenArguments("Upkeep.doctor", local, remote || "none");
    const found = inBackground(Promise.resolve(local));
    const { diagnose } = await import("./operations.js");
    return runAbortable(anySignal(options.signal), () => diagnose(found, remote, options));
  }

  /** Founds a vault without refs, whose member is the user's key or a new passphrase. */
  init(options: InitVaultOptions = {}): Promise<InitVaultResult> {
    return this.#run(options, ({ context }, operations) => operations.initVault(context, options));
  }

  /** Reads the refs, members and size, and what `gc` would free. It writes nothing to the store. */
  status(options: StatusOptions = {}): Promise<VaultStatus> {
    return this.#run(options, (vault, operations) => operations.readStatus(vault, options));
  }

  /** Lists the members of an encrypted vault. */
  listMembers(options?: OperationOptions): Promise<MembersResult> {
    return this.#run(options, async (vault, operations) =>
      operations.withCloneCommand(vault.context, await operations.listMembers(vault)),
    );
  }

  /** Lets keys read all history and push, or refreshes the keys of members. */
  addMembers(keys: readonly MemberKey[], options?: OperationOptions): Promise<AddMembersResult> {
    return this.#run(options, async (vault, operations) =>
      operations.withCloneCommand(vault.context, await operations.addMembers(vault, keys)),
    );
  }

  /** Lets whoever knows this passphrase read all history and push. */
  addPassphrase(newPassphrase: NewPassphrase, options?: OperationOptions): Promise<AddMembersResult> {
    return this.#run(options, async (vault, operations) =>
      operations.withCloneCommand(vault.context, await operations.addPassphrase(vault, newPassphrase)),
    );
  }

  /** Replaces a passphrase and its key in one step, after which the old one opens nothing new. */
  changePassphrase(
    newPassphrase: NewPassphrase,
    options: ChangePassphraseOptions = {},
  ): Promise<ChangePassphraseResult> {
    return this.#run(options, async (vault, operations) => {
      const member = options.member === undefined ? undefined : requireText(options.member);
      return operations.withCloneCommand(
        vault.context,
        await operations.changePassphrase(vault, newPassphrase, member),
      );
    });
  }

  /** Gives the secret key that the passphrase opens, for gpg or a key file. */
  exportPassphraseKey(options?: OperationOptions): Promise<ExportedKey> {
    return this.#run(options, async (vault, operations) =>
      operations.withCloneCommand(vault.context, await operations.exportPassphraseKey(vault)),
    );
  }

  /** Shuts the member with this fingerprint or address out of what is pushed later. */
  removeMember(member: string, options?: OperationOptions): Promise<RemoveMemberResult> {
    return this.#run(options, async (vault, operations) =>
      operations.withCloneCommand(vault.context, await operations.removeMember(vault, requireText(member))),
    );
  }

  /** Reads which branch clones check out, or with `branch` sets that. It works on other tools' layouts too. */
  head(branch?: string, options?: OperationOptions): Promise<HeadResult> {
    return this.#withVault(options, async (vault, operations) => {
      const name = branch === undefined ? branch : requireText(branch);
      return (await operations.compatHead(this.#transport, vault.context, name)) ?? operations.vaultHead(vault, name);
    });
  }

  /** Forbids forcing or deleting a ref that exists. Clients enforce this, not the store. */
  protect(ref: string, options?: OperationOptions): Promise<ProtectResult> {
    return this.#run(options, (vault, operations) => operations.setProtection(vault, requireText(ref), true));
  }

  /** Lifts a ref's protection. */
  unprotect(ref: string, options?: OperationOptions): Promise<ProtectResult> {
    return this.#run(options, (vault, operations) => operations.setProtection(vault, requireText(ref), false));
  }

  /** Lists the displaced heads: the old values of forced and deleted refs. */
  heads(options?: OperationOptions): Promise<HeadsResult> {
    return this.#run(options, (vault, operations) => operations.listDisplaced(vault));
  }

  /**
   * Points a ref at a displaced head.
   * @param id at least the first four digits of the head's id
   * @param ref by default the one that the head was displaced from
   */
  restore(id: string, ref?: string, options?: OperationOptions): Promise<RestoreResult> {
    return this.#run(options, (vault, operations) =>
      operations.restoreHead(vault, requireText(id), ref === undefined ? ref : requireText(ref)),
    );
  }

  /** Downloads everything, and proves the vault whole in an empty repository. */
  verify(options?: OperationOptions): Promise<VerifyResult> {
    return this.#run(options, ({ context }, operations) => operations.verifyVault(context));
  }

  /** Expires old displaced heads, repacks the vault, and deletes what it no longer needs. It is safe beside pushes. */
  gc(options: GcOptions = {}): Promise<GcResult> {
    return this.#run(options, (vault, operations) => operations.gcVault(vault, options));
  }

  /** Rebuilds lost or damaged files from the clone, and brings in what conflicted copies hold. */
  repair(options: RepairOptions = {}): Promise<RepairResult> {
    return this.#run(options, (vault, operations) => operations.repairVault(vault, options));
  }

  /** Deletes the clone's record of the remote, so that whatever is there now is accepted. Try {@link repair} first. */
  forget(options?: OperationOptions): Promise<{ readonly forgotten: boolean }> {
    return this.#run(options, async ({ context }) => {
      requireLocal(context.local);
      return { forgotten: await context.memory.clear() };
    });
  }

  /** Ends whatever is under way, waits for it and releases the connections. Safe to call twice. */
  async close(): Promise<void> {
    await this.#lifetime.end("This Upkeep is closed.");
    await this.#transport.close();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #run<T>(options: OperationOptions | undefined, work: Work<T>): Promise<T> {
    return this.#withVault(options, (vault, operations) => {
      warnOfOtherPushUrls(vault.context);
      return work(vault, operations);
    });
  }

  #withVault<T>(options: OperationOptions | undefined, work: Work<T>): Promise<T> {
    const operation = { monitor: options?.monitor, signal: anySignal(this.#lifetime.signal, options?.signal) };
    return this.#lifetime.track(operation.signal, async () =>
      work(new Vault(during(await this.#transport.openSite(), operation)), await import("./operations.js")),
    );
  }
}

/** Options in the place of an optional name are an easy slip in JavaScript. */
function requireText(value: string): string {
  if (typeof value === "string") return value;
  throw new UsageError("INVALID_ARGUMENT", "A ref, an id or a member must be given as text. Options come last.");
}
