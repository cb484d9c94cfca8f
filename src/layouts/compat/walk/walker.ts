import { checksFetchedObjects } from "../../../git/objects/fsck-settings.js";
import { LinkReader } from "../../../git/objects/link-reader.js";
import { inspectObjects, listMissingObjects, listRevisions } from "../../../git/objects/objects.js";
import { packObjects } from "../../../git/objects/packs.js";
import { Quarantine } from "../../../git/objects/quarantine.js";
import { listRefs } from "../../../git/refs/refs.js";
import type { Repository } from "../../../git/repository.js";
import { meterBytes } from "../../../support/progress.js";
import type { StoreContext } from "../../shared/context.js";
import type { WalkState } from "./object-folder.js";
import { ObjectSearch } from "./object-search.js";

/** Up to here the remote's packs are kept as they are; more are joined into one. */
const FEW_PACKS = 4;

/** Walks from wanted ids to all that they reach, and downloads whatever is missing on the way. */
class Walker {
  readonly #context: StoreContext;
  readonly #target: Quarantine;
  readonly #state: WalkState;
  readonly #search: ObjectSearch;
  /** Whether what local refs reach is whole. It is not when the target looks past a shallow cut. */
  readonly #trustsRefs: boolean;
  /** Commits and tags that need no visit, or have had one. */
  readonly #seen: Set<string>;

  private constructor(
    context: StoreContext,
    target: Quarantine,
    scratch: Quarantine,
    trusted: readonly string[] | null,
  ) {
    this.#context = context;
    this.#target = target;
    const meter = meterBytes(context.monitor, "Receiving objects");
    this.#state = { into: scratch, signal: context.signal, meter, problems: new Map(), packCount: 0, looseCount: 0 };
    this.#search = new ObjectSearch(context.database, this.#state);
    this.#trustsRefs = trusted !== null;
    this.#seen = new Set(trusted);
  }

  static async create(context: StoreContext, target: Quarantine): Promise<Walker> {
    const { repository } = target;
    const looksPastCut = repository.getEnvironment().GIT_SHALLOW_FILE === "";
    const trusted = looksPastCut ? null : await listRevisions(repository, ["--all"], []);
    // Packs come newest first, which fsck would refuse, so they wait apart. The folder goes when the target's does.
    return new Walker(context, target, await Quarantine.create(repository), trusted);
  }

  /**
   * Makes `want` whole in the target.
   * @param tags ids to hand over too, if they happen to arrive and point into that history
   */
  async fetch(want: readonly string[], tags: readonly string[] = []): Promise<void> {
    await this.#walkHistory(want);
    await this.#walkTrees(want);
    this.#state.meter.finish();
    const { into: scratch, packCount, looseCount } = this.#state;
    if (looseCount === 0 && packCount <= FEW_PACKS && !checksFetchedObjects(this.#context.config)) {
      await scratch.promote();
      return;
    }
    const arrived = [...(await inspectObjects(this.#repository, tags)).values()];
    const include = [...want, ...arrived.filter(({ peeledId }) => this.#seen.has(peeledId)).map(({ id }) => id)];
    const exclude = this.#trustsRefs ? (await listRefs(this.#repository)).map((ref) => ref.objectId) : [];
    await this.#target.addPack(packObjects(this.#repository, { include, exclude, flags: ["--local"] }));
  }

  get #repository(): Repository {
    return this.#state.into.repository;
  }

  /** git cannot list the commits that are missing, so this follows parents itself, as far as it can before it asks. */
  async #walkHistory(want: readonly string[]): Promise<void> {
    await using reader = new LinkReader(this.#repository);
    let frontier = this.#unseen(want);
    let missing: string[] = [];
    while (frontier.length > 0) {
      const found = await reader.read(frontier);
      for (const id of frontier) if (!found.has(id)) missing.push(id);
      frontier = this.#unseen([...found.values()].flatMap(({ targets }) => targets));
      if (frontier.length === 0 && missing.length > 0) {
        await this.#search.obtain(missing);
        [frontier, missing] = [missing, []];
      }
    }
  }

  async #walkTrees(want: readonly string[]): Promise<void> {
    let missing = await listMissingObjects(this.#repository, this.#trustsRefs ? ["--not", "--all"] : [], want);
    while (missing.length > 0) {
      await this.#search.obtain(missing);
      missing = await listMissingObjects(this.#repository, [], missing);
    }
  }

  #unseen(ids: readonly string[]): string[] {
    const fresh = [...new Set(ids)].filter((id) => !this.#seen.has(id));
    for (const id of fresh) this.#seen.add(id);
    return fresh;
  }
}

/** Keeps one walker for each quarantine, so that asking again for more ids downloads nothing twice. */
export function createDownloader(
  tags: readonly string[] = [],
): (want: readonly string[], into: Quarantine, context: StoreContext) => Promise<void> {
  const walkers = new Map<Quarantine, Walker>();
  return async (want: readonly string[], into: Quarantine, context: StoreContext): Promise<void> => {
    const walker = walkers.get(into) ?? (await Walker.create(context, into));
    walkers.set(into, walker);
    await walker.fetch(want, tags);
  };
}
