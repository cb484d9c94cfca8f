// Turns git's remote-helper commands (gitremote-helpers(7)) into calls that any program may make on a Transport.
import { formatOfId, isValidRefName } from "../../git/names.js";
import { inspectObjects, LOCAL_ONLY } from "../../git/objects.js";
import { packOnly } from "../../git/packs.js";
import type { PackLock } from "../../git/quarantine.js";
import type { Ref } from "../../git/refs.js";
import { GitError, UsageError } from "../../support/errors.js";
import { printable } from "../../support/text.js";
import type { FetchConnection } from "../../transport/fetch-connection.js";
import type { PushConnection } from "../../transport/push-connection.js";
import { isRejected, type PushRequest, type RemoteRefUpdate } from "../../transport/ref-update.js";
import { requireLocal, type Transport } from "../../transport/transport.js";
import type { HelperOptions } from "./options.js";

export class HelperSession implements AsyncDisposable {
  readonly #transport: Transport;
  readonly #options: HelperOptions;
  readonly #locks: PackLock[] = [];
  #listedForFetch: FetchConnection | undefined;
  #listedForPush: PushConnection | undefined;

  constructor(transport: Transport, options: HelperOptions) {
    this.#transport = transport;
    this.#options = options;
  }

  async listForFetch(): Promise<string[]> {
    this.#listedForFetch = await this.#transport.openFetch();
    const refs = this.#listedForFetch.getRefs();
    const lines = refs.flatMap(({ name, objectId, peeledObjectId, target }) => [
      `${name === "HEAD" && target ? `@${target}` : objectId} ${name}`,
      ...(peeledObjectId ? [`${peeledObjectId} ${name}^{}`] : []),
    ]);
    return [...this.#formatLine(refs), ...lines];
  }

  async listForPush(): Promise<string[]> {
    this.#listedForPush = await this.#transport.openPush();
    // With HEAD or peeled lines here, --mirror would try to delete them.
    const refs = this.#listedForPush.getRefs().filter((ref) => ref.name !== "HEAD");
    return [
      ...this.#formatLine(refs, this.#transport.local?.objectFormat),
      ...refs.map((ref) => `${ref.objectId} ${ref.name}`),
    ];
  }

  /** @param wants each `ID NAME` */
  async fetch(wants: readonly string[]): Promise<string[]> {
    await using connection = this.#listedForFetch ?? (await this.#transport.openFetch());
    this.#listedForFetch = undefined;
    const { includeTags, depth, deepenRelative, deepenSince, deepenNot } = this.#options;
    connection.setPackLockMessage(`git-packhorse ${process.pid}`);
    const ids = wants.map((want) => want.split(" ")[0] ?? "");
    try {
      await connection.fetch(ids, [], { includeTags, depth, deepenRelative, deepenSince, deepenNot });
    } finally {
      // git takes only one lock line, so we hold them all until it has updated its refs and lets us go.
      this.#locks.push(...connection.getPackLocks());
    }
    this.#options.clearDepth();
    if (!this.#options.checkConnectivity || !connection.didFetchTestConnectivity()) return [];
    // git spares its own walk only for tips in the one pack that is named to it, so with several they get one together.
    const [only, ...others] = connection.getPackLocks();
    const lock =
      only && others.length === 0 ? only.path : `${await packOnly(requireLocal(this.#transport.local), ids)}.keep`;
    return [`lock ${lock}`, "connectivity-ok"];
  }

  /** @param specs each `[+]SOURCE:DESTINATION` */
  async push(specs: readonly string[]): Promise<string[]> {
    await using connection = this.#listedForPush ?? (await this.#transport.openPush());
    this.#listedForPush = undefined;
    const { atomic, dryRun, pushOptions } = this.#options;
    return (await connection.push(await this.#toRequests(specs, connection), { atomic, dryRun, pushOptions })).map(
      report,
    );
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await Promise.all(this.#locks.map((lock) => lock.unlock()));
    await this.#transport.close();
  }

  async #toRequests(specs: readonly string[], connection: PushConnection): Promise<PushRequest[]> {
    const parsed = specs.map((spec) => {
      const [, plus, source = "", remoteName] = /^(\+?)(.*):([^:]+)$/s.exec(spec) ?? [];
      if (remoteName === undefined)
        throw new UsageError("INVALID_REFSPEC", `git sent a malformed push: ${printable(spec)}`);
      return { force: plus === "+", source, remoteName };
    });
    const names = parsed.map(({ source }) => source).filter(Boolean);
    // The old values are looked up next anyway, so one process answers for both.
    const old = parsed.flatMap(({ remoteName }) => connection.getRef(remoteName)?.objectId ?? []);
    // An expression such as HEAD~2 must mean what it meant to git, for which replace refs apply.
    const env = names.every(isValidRefName) ? LOCAL_ONLY : {};
    const sources = await inspectObjects(requireLocal(this.#transport.local), [...names, ...old], env);
    return parsed.map(({ force, source, remoteName }) => {
      const newObjectId = source === "" ? null : sources.get(source)?.id;
      if (newObjectId === undefined)
        throw new GitError("GIT_FAILED", `${printable(source)} names no object here. Check it with: git fsck`);
      // As in git, --force overrides a lease.
      const expectedOldObjectId = force ? undefined : this.#options.leases.get(remoteName);
      return { remoteName, newObjectId, localName: source || undefined, force, expectedOldObjectId };
    });
  }

  #formatLine(refs: readonly Ref[], otherwise?: string): string[] {
    const format = refs[0] ? formatOfId(refs[0].objectId) : otherwise;
    return this.#options.wantsObjectFormat && format ? [`:object-format ${format}`] : [];
  }
}

function report(update: RemoteRefUpdate): string {
  const { remoteName, status, message = "failed" } = update;
  if (status === "OK" || status === "UP_TO_DATE" || status === "NON_EXISTING") return `ok ${remoteName}`;
  if (!isRejected(update)) return `error ${remoteName} the remote did not report on it`;
  // git knows its own reasons by their exact words, and then prints its usual advice.
  if (message === "non-fast-forward") return `error ${remoteName} non-fast forward`;
  return `error ${remoteName} ${printable(message)}`;
}
