import type { Quarantine } from "../../../git/objects/quarantine.js";
import { TransportError } from "../../../support/errors.js";
import { damagedFile, showKey } from "../../../transport/storage/files.js";
import { type Store, type StoreContext, warn } from "../../shared/context.js";
import { rememberEncrypted, turnedPlain, wasEncrypted } from "../rules.js";
import { isEncrypted, openBundle, unpackBundle } from "./bundle-file.js";
import { Catalog, type Head, pathOf } from "./catalog.js";

/** How often a download starts again because pushes replaced the bundles that it had listed. */
const MAX_LISTINGS = 5;

/** Makes `want` whole in the quarantine. Every bundle holds a full history, so one often makes others needless. */
export async function downloadBundles(
  context: StoreContext,
  catalog: Catalog,
  want: readonly string[],
  into: Quarantine,
): Promise<void> {
  const present = await into.findPresent(want);
  // What was here before may be a fragment. Then only a wanted id's own bundle proves anything about it.
  const doubtful = (await into.isWhole(present)) ? new Set<string>() : present;
  const missing = new Set(want.filter((id) => !present.has(id) || doubtful.has(id)));
  const reader = new BundleReader(context, into, await wasEncrypted(context));
  const sources = new Map<string, Head>();
  const tried = new Set<string>();

  let listed = catalog;
  for (let listings = 1; missing.size > 0; ) {
    const head = chooseHead(listed, catalog, missing, tried);
    if (!head) throw notHeld(context, missing, listings > 1);
    tried.add(head.path);
    if (await reader.unpack(head)) {
      const arrived = await into.findPresent([head.objectId, ...missing]);
      if (!arrived.has(head.objectId)) {
        throw damagedFile(context.database, pathOf(head), "it lacks the object that it is named after");
      }
      for (const id of [...missing].filter((id) => arrived.has(id))) {
        if (doubtful.has(id) && id !== head.objectId && !(await into.isWhole([id]))) continue;
        missing.delete(id);
        sources.set(id, head);
      }
    } else if (listings++ < MAX_LISTINGS) listed = await Catalog.read(context);
    else throw notHeld(context, missing, true);
  }
  await requireWhole(context, sources, into);
}

/** The largest bundle of a missing id; else the newest of a ref that has moved on from one; else any. */
function chooseHead(now: Catalog, before: Catalog, missing: Set<string>, tried: Set<string>): Head | undefined {
  const untried = now.heads.filter((head) => !tried.has(head.path));
  const [own] = untried.filter((head) => missing.has(head.objectId)).sort((left, right) => right.size - left.size);
  const hasMovedOn = ({ ref }: Head): boolean => before.headsOf(ref).some((head) => missing.has(head.objectId));
  return own ?? untried.find(hasMovedOn) ?? untried[0];
}

/** Other tools bundle a shallow clone without a word. */
async function requireWhole(store: Store, sources: ReadonlyMap<string, Head>, into: Quarantine): Promise<void> {
  if (await into.isWhole(sources.keys())) return;
  for (const [id, head] of sources) {
    if (!(await into.isWhole([id]))) throw damagedFile(store.database, pathOf(head), "part of its history is missing");
  }
}

function notHeld(store: Store, missing: ReadonlySet<string>, hasChanged: boolean): TransportError {
  const [id] = missing;
  return hasChanged
    ? new TransportError(
        "REMOTE_BUSY",
        `${store.uri} changed during the fetch, and no longer holds ${id}. Fetch again.`,
      )
    : new TransportError("REMOTE_REF_NOT_FOUND", `No bundle at ${store.uri} holds ${id}. Check the id.`);
}

/** Unpacks bundles, and watches that an encrypted remote stays so. */
class BundleReader {
  readonly #context: StoreContext;
  readonly #into: Quarantine;
  readonly #mustBeEncrypted: boolean;
  #plainKey: string | undefined;
  #sawEncrypted = false;

  constructor(context: StoreContext, into: Quarantine, mustBeEncrypted: boolean) {
    this.#context = context;
    this.#into = into;
    this.#mustBeEncrypted = mustBeEncrypted;
  }

  /** False if the bundle has gone. */
  async unpack(head: Head): Promise<boolean> {
    const context = this.#context;
    await using file = await openBundle(context, head);
    if (!file) return false;
    if (file.form === "plain") {
      this.#plainKey = showKey(context.database, pathOf(head));
      if (this.#mustBeEncrypted) throw turnedPlain(context, this.#plainKey);
    }
    await unpackBundle(context, file, this.#into);
    if (isEncrypted(file)) {
      this.#sawEncrypted = true;
      await rememberEncrypted(context);
    }
    if (this.#sawEncrypted && this.#plainKey) {
      warn(context, `${context.uri} is encrypted, but ${this.#plainKey} is not. Find out who wrote it.`);
    }
    return true;
  }
}
