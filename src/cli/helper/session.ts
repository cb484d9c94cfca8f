// Turns git's remote-helper commands (gitremote-helpers(7)) into calls that any program may make on a Transport.
import { formatOfId } from "../../git/names.js";
import { packOnly } from "../../git/objects/packs.js";
import type { PackLock } from "../../git/objects/quarantine.js";
import type { Ref } from "../../git/refs/refs.js";
import { requireLocal } from "../../git/repository.js";
import { LFS_PUSH, type LfsPushOptions } from "../../lfs/connection.js";
import { hasCode, UsageError } from "../../support/errors.js";
import { printable } from "../../support/text.js";
import type { FetchConnection } from "../../transport/fetch/connection.js";
import type { PushConnection } from "../../transport/push/connection.js";
import { isRejected, type PushRequest, type RemoteRefUpdate } from "../../transport/push/ref-update.js";
import type { Transport } from "../../transport/transport.js";
import type { GitLfs } from "./git-lfs.js";
import type { HelperOptions } from "./options.js";
import { PushSources, type PushSpec } from "./push-sources.js";

interface ListedForPush {
  readonly connection: PushConnection;
  readonly sources: PushSources;
}

export class HelperSession implements AsyncDisposable {
  readonly #transport: Transport;
  readonly #options: HelperOptions;
  readonly #lfs: GitLfs | null;
  readonly #locks: PackLock[] = [];
  #listedForFetch: FetchConnection | undefined;
  #listedForPush: ListedForPush | undefined;

  constructor(transport: Transport, options: HelperOptions, lfs: GitLfs | null) {
    this.#transport = transport;
    this.#options = options;
    this.#lfs = lfs;
  }

  async listForFetch(): Promise<string[]> {
    this.#listedForFetch = await this.#transport.openFetch().catch(async (error: unknown) => {
      if (hasCode(error, "NO_REMOTE_REPOSITORY")) await this.#lfs?.prepareFetch();
      throw error;
    });
    await this.#lfs?.prepareFetch(this.#listedForFetch);
    const refs = this.#listedForFetch.getRefs();
    const lines = refs.flatMap(({ name, objectId, peeledObjectId, target }) => [
      `${name === "HEAD" && target ? `@${target}` : objectId} ${name}`,
      ...(peeledObjectId ? [`${peeledObjectId} ${name}^{}`] : []),
    ]);
    // A vault has a format even when it has no ref to show it.
    const { storedObjectFormat } = this.#listedForFetch as { storedObjectFormat?: string };
    return [...this.#formatLine(refs, storedObjectFormat), ...lines];
  }

  async listForPush(): Promise<string[]> {
    const { connection } = await this.#openPush();
    // With HEAD or peeled lines here, --mirror would try to delete them.
    const refs = connection.getRefs().filter((ref) => ref.name !== "HEAD");
    return [
      ...this.#formatLine(refs, this.#transport.local?.objectFormat),
      ...refs.map((ref) => `${ref.objectId} ${ref.name}`),
    ];
  }

  /** @param wants each `ID NAME` */
  async fetch(wants: readonly string[]): Promise<string[]> {
    await using connection = this.#listedForFetch ?? (await this.#transport.openFetch());
    this.#listedForFetch = undefined;
    const { includeTags, depth, deepenRelative, deepenSince, deepenNot, refetch } = this.#options;
    connection.setPackLockMessage(`git-packhorse ${process.pid}`);
    const ids = wants.map((want) => want.split(" ")[0] ?? "");
    try {
      await connection.fetch(ids, [], { includeTags, depth, deepenRelative, deepenSince, deepenNot, refetch });
    } finally {
      // git takes only one lock line, so we hold them all until it has updated its refs and lets us go.
      this.#locks.push(...connection.getPackLocks());
    }
    this.#options.endFetch();
    if (!this.#options.checkConnectivity || !connection.didFetchTestConnectivity()) return [];
    // git spares its own walk only for tips in the one pack that is named to it, so with several they get one together.
    const [only, ...others] = connection.getPackLocks();
    const lock =
      only && others.length === 0 ? only.path : `${await packOnly(requireLocal(this.#transport.local), ids)}.keep`;
    return [`lock ${lock}`, "connectivity-ok"];
  }

  /** @param lines each `[+]SOURCE:DESTINATION` */
  async push(lines: readonly string[]): Promise<string[]> {
    const listed = this.#listedForPush ?? (await this.#openPush());
    this.#listedForPush = undefined;
    await using connection = listed.connection;
    const { atomic, dryRun, pushOptions, leases } = this.#options;
    const specs = lines.map(parsePushSpec);
    const ids = await listed.sources.resolve(specs.filter(({ source }) => source !== ""));
    const requests: PushRequest[] = [];
    const refusals: string[] = [];
    for (const spec of specs) {
      const { force, source, remoteName } = spec;
      const newObjectId = source === "" ? null : ids.get(spec);
      // --force overrides a lease. git marks no deletion as forced, but sends only those whose lease it has let pass.
      const expectedOldObjectId = force || source === "" ? undefined : leases.get(remoteName);
      if (newObjectId === undefined)
        refusals.push(`error ${remoteName} ${printable(source)} changed during the push; push again`);
      else requests.push({ remoteName, newObjectId, localName: source || undefined, force, expectedOldObjectId });
    }
    if (atomic && refusals.length > 0)
      return [...refusals, ...requests.map(({ remoteName }) => `error ${remoteName} atomic push failed`)];
    const promised = await this.#lfs?.readPromised();
    const options: LfsPushOptions = { atomic, dryRun, pushOptions, [LFS_PUSH]: { promised } };
    return [...refusals, ...(await connection.push(requests, options)).flatMap(report)];
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await Promise.all(this.#locks.map((lock) => lock.unlock()));
    await this.#transport.close();
  }

  async #openPush(): Promise<ListedForPush> {
    const [connection, sources] = await PushSources.recordAround(requireLocal(this.#transport.local), async () => {
      const opened = await this.#transport.openPush();
      await this.#lfs?.preparePush(opened);
      return opened;
    });
    this.#listedForPush = { connection, sources };
    return this.#listedForPush;
  }

  #formatLine(refs: readonly Ref[], otherwise?: string): string[] {
    const format = refs[0] ? formatOfId(refs[0].objectId) : otherwise;
    return this.#options.wantsObjectFormat && format ? [`:object-format ${format}`] : [];
  }
}

function parsePushSpec(line: string): PushSpec & { readonly force: boolean } {
  const [, plus, source = "", remoteName] = /^(\+?)(.*):([^:]+)$/s.exec(line) ?? [];
  if (remoteName === undefined)
    throw new UsageError("INVALID_REFSPEC", `git sent a malformed push: ${printable(line)}`);
  return { force: plus === "+", source, remoteName };
}

function report(update: RemoteRefUpdate): string[] {
  const { remoteName, newObjectId, status, message = "failed" } = update;
  // With new-oid, what git prints and its tracking ref show the value that was stored, even if git chose another.
  if (status === "OK" || status === "UP_TO_DATE" || status === "NON_EXISTING")
    return [`ok ${remoteName}`, ...(newObjectId ? [`option new-oid ${newObjectId}`] : [])];
  if (!isRejected(update)) return [`error ${remoteName} the remote did not report on it`];
  // git knows its own reasons by their exact words, and then prints its usual advice.
  if (message === "non-fast-forward") return [`error ${remoteName} non-fast forward`];
  return [`error ${remoteName} ${printable(message)}`];
}
