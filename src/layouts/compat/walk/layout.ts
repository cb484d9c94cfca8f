// JGit's layout, which is that of a bare repository: packs with their indexes, loose objects, and refs as files.
import { formatOfId, isTagName } from "../../../git/names.js";
import type { Quarantine } from "../../../git/objects/quarantine.js";
import type { Ref } from "../../../git/refs/refs.js";
import { TransportError } from "../../../support/errors.js";
import type { FetchConnection } from "../../../transport/fetch/connection.js";
import type { PushConnection } from "../../../transport/push/connection.js";
import type { FileInfo } from "../../../transport/storage/files.js";
import { readLooseRef } from "../../../transport/storage/refs.js";
import { type Layout, requirePlaintextAllowed, type Site } from "../../shared/context.js";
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
  readonly #site: Site;
  readonly #protection: Protection;

  constructor(site: Site, protection: Protection = "none") {
    this.#site = site;
    this.#protection = protection;
  }

  async openFetch(): Promise<FetchConnection> {
    const site = this.#site;
    const refs = await this.#readRefs();
    if (refs.length === 0) await requireEmptyRepository(site);
    return new WalkFetchConnection(site, await withPeeledTags(site, refs));
  }

  async openPush(): Promise<PushConnection> {
    const requireAllowed = this.#protection === "none" ? requirePlaintextAllowed : (): void => {};
    return new WalkPushConnection(this.#site, await this.#readRefs(), requireAllowed);
  }

  async #readRefs(): Promise<Ref[]> {
    const site = this.#site;
    const refs = await site.database.readAdvertisedRefs({ signal: site.signal });
    if (this.#protection === "encrypted") await rememberEncrypted(site);
    else if (await wasEncrypted(site)) throw turnedPlain(site, "the walk layout there");
    admitUnsigned(site, "walk", this.#protection !== "encrypted");
    return [...refs.values()];
  }
}

/** Without refs, only a HEAD with no objects is a repository that is really empty. */
async function requireEmptyRepository(site: Site): Promise<void> {
  const { database, signal } = site;
  for await (const { path } of database.list("./", { signal })) {
    if (!OBJECT_FILE.test(`objects/${path}`)) continue;
    throw new TransportError(
      "NO_REMOTE_REPOSITORY",
      `${site.uri} holds git objects, but no ref. Finish the copy or the push that wrote them.`,
    );
  }
  if (!(await readLooseRef(database, "HEAD", { signal }))) throw noRepository(site);
}

class WalkFetchConnection extends StoredFetchConnection {
  readonly #download: ReturnType<typeof createDownloader>;

  constructor(site: Site, refs: readonly Ref[]) {
    super(site, formatOfId(refs[0]?.objectId ?? ""), refs);
    const unpeeled = refs.filter((ref) => isTagName(ref.name) && !ref.peeledObjectId);
    this.#download = createDownloader(unpeeled.map((ref) => ref.objectId));
  }

  protected download(want: readonly string[], into: Quarantine, site: Site): Promise<void> {
    return this.#download(want, into, site);
  }
}
