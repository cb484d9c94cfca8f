// JGit's layout, which is that of a bare repository: packs with their indexes, loose objects, and refs as files.
import { formatOfId, isTagName } from "../../../git/names.js";
import type { Quarantine } from "../../../git/objects/quarantine.js";
import type { Ref } from "../../../git/refs/refs.js";
import { TransportError } from "../../../support/errors.js";
import type { FetchConnection } from "../../../transport/fetch/connection.js";
import type { PushConnection } from "../../../transport/push/connection.js";
import type { FileInfo } from "../../../transport/storage/files.js";
import { readLooseRef } from "../../../transport/storage/refs.js";
import { type Layout, requirePlaintextAllowed, type Store, type StoreContext } from "../../shared/context.js";
import { StoredFetchConnection } from "../../shared/fetch-connection.js";
import { noRepository } from "../../vault/layout.js";
import { admitUnsigned, rememberEncrypted, turnedPlain, wasEncrypted } from "../rules.js";
import { withPeeledTags } from "./info-files.js";
import { WalkPushConnection } from "./push.js";
import { createDownloader } from "./walker.js";

const OBJECT_FILE = /^objects\/(?:pack\/pack-[0-9a-f]+\.(?:pack|idx)|[0-9a-f]{2}\/(?:[0-9a-f]{38}|[0-9a-f]{62}))$/;

export function belongsToWalk({ path }: FileInfo): boolean {
  return path === "packed-refs" || path === "objects/info/alternates" || OBJECT_FILE.test(path);
}

/** What the protocol does to the files on their way. */
export type Protection =
  /** Nothing, and writing so needs `gpg=false`. */
  | "none"
  /** Nothing, as the protocol's own settings ask. */
  | "waived"
  | "encrypted";

export class WalkLayout implements Layout {
  readonly #context: StoreContext;
  readonly #protection: Protection;

  constructor(context: StoreContext, protection: Protection = "none") {
    this.#context = context;
    this.#protection = protection;
  }

  async openFetch(): Promise<FetchConnection> {
    const context = this.#context;
    const refs = await this.#readRefs();
    if (refs.length === 0) await requireEmptyRepository(context);
    return new WalkFetchConnection(context, await withPeeledTags(context, refs));
  }

  async openPush(): Promise<PushConnection> {
    const requireAllowed = this.#protection === "none" ? requirePlaintextAllowed : (): void => {};
    return new WalkPushConnection(this.#context, await this.#readRefs(), requireAllowed);
  }

  async #readRefs(): Promise<Ref[]> {
    const context = this.#context;
    const refs = await context.database.readAdvertisedRefs({ signal: context.signal });
    if (this.#protection === "encrypted") await rememberEncrypted(context);
    else if (await wasEncrypted(context)) throw turnedPlain(context, "the walk layout there");
    admitUnsigned(context, "walk", this.#protection !== "encrypted");
    return [...refs.values()];
  }
}

/** Without refs, only a HEAD with no objects is a repository that is really empty. */
async function requireEmptyRepository(store: Store): Promise<void> {
  const { database, signal } = store;
  for await (const { path } of database.list("./", { signal })) {
    if (!OBJECT_FILE.test(`objects/${path}`)) continue;
    throw new TransportError(
      "NO_REMOTE_REPOSITORY",
      `${store.uri} holds git objects, but no ref. Finish the copy or the push that wrote them.`,
    );
  }
  if (!(await readLooseRef(database, "HEAD", { signal }))) throw noRepository(store);
}

class WalkFetchConnection extends StoredFetchConnection {
  readonly #download: ReturnType<typeof createDownloader>;

  constructor(context: StoreContext, refs: readonly Ref[]) {
    super(context, formatOfId(refs[0]?.objectId ?? ""), refs);
    const unpeeled = refs.filter((ref) => isTagName(ref.name) && !ref.peeledObjectId);
    this.#download = createDownloader(unpeeled.map((ref) => ref.objectId));
  }

  protected download(want: readonly string[], into: Quarantine, context: StoreContext): Promise<void> {
    return this.#download(want, into, context);
  }
}
