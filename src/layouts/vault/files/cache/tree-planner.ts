// Which files give a commit's tree at the least cost. Readers download by it, and writers judge by it what is lacking.
import { providedBy, type StoredBundle, type StoredSnapshot, sizeOf, snapshotsOf } from "../../manifest/manifest.js";

/** Snapshots and bundles alike give the trees of their tips, once the trees of their prerequisites are there. */
export type TreeFile = StoredBundle | StoredSnapshot;

/** Files to unpack, each after those that it builds on. */
export type TreePlan = readonly TreeFile[];

export function isBase(file: TreeFile): boolean {
  return file.kind === "snapshot" && file.prerequisites.length === 0;
}

export class TreePlanner {
  readonly #present: ReadonlySet<string>;
  readonly #providers = new Map<string, TreeFile[]>();
  readonly #sizes = new Map<TreeFile, number>();
  /** The cheapest plan that ends with each file. */
  readonly #plans = new Map<TreeFile, TreePlan>();

  /** @param present ids whose trees the reader has */
  constructor(bundles: readonly StoredBundle[], present: ReadonlySet<string> = new Set()) {
    this.#present = present;
    const files = bundles.flatMap((bundle) => [bundle, ...snapshotsOf([bundle])]);
    for (const file of files) {
      this.#sizes.set(file, sizeOf([file]));
      for (const id of file.kind === "bundle" ? providedBy(file) : file.tips)
        this.#providers.set(id, [...(this.#providers.get(id) ?? []), file]);
    }
    // After a merge of bundles, a file may build on a later one.
    while (files.filter((file) => this.#improve(file)).length > 0);
  }

  /** Whether any file lists this id. Others may lie inside a bundle. */
  isListed(id: string): boolean {
    return this.#providers.has(id);
  }

  /** Null if one of `ids` cannot be had this way. */
  plan(ids: Iterable<string>): TreePlan | null {
    const chosen = new Set<TreeFile>();
    for (const id of ids) {
      const providers = this.#providers.get(id) ?? [];
      if (this.#present.has(id) || providers.some((file) => chosen.has(file))) continue;
      const [cheapest] = providers
        .map((file) => this.planEndingWith(file))
        .filter((plan) => plan !== null)
        .map((plan) => plan.filter((file) => !chosen.has(file)))
        .sort((left, right) => this.#bytesOf(left) - this.#bytesOf(right));
      if (!cheapest) return null;
      for (const file of cheapest) chosen.add(file);
    }
    return [...chosen];
  }

  /** Null if the trees that the file builds on cannot be had. */
  planEndingWith(file: TreeFile): TreePlan | null {
    return this.#plans.get(file) ?? null;
  }

  /** The bytes of the plan for `ids`; infinite if there is none. */
  cost(ids: Iterable<string>): number {
    return this.#bytesOf(this.plan(ids));
  }

  #improve(file: TreeFile): boolean {
    const before = this.plan(file.prerequisites);
    if (!before || before.includes(file)) return false;
    const plan = [...before, file];
    if (this.#bytesOf(plan) >= this.#bytesOf(this.planEndingWith(file))) return false;
    this.#plans.set(file, plan);
    return true;
  }

  #bytesOf(plan: TreePlan | null): number {
    return plan?.reduce((sum, file) => sum + (this.#sizes.get(file) ?? 0), 0) ?? Number.POSITIVE_INFINITY;
  }
}
