// git tells a helper to push names, not ids, and only after the pre-push hook has run. By then a name may mean
// something else, so each is read here at the moment at which git reads it.
import { isObjectId, isValidRefName } from "../../git/names.js";
import { inspectObjects, LOCAL_ONLY } from "../../git/objects/objects.js";
import { type RefSnapshot, snapshotRefs, snapshotRootRefs } from "../../git/refs/snapshot.js";
import type { Repository } from "../../git/repository.js";
import { allFinished } from "../../support/async.js";
import type { PushConnection } from "../../transport/push/connection.js";
import { fullNamesOf } from "../../transport/refs/refspec.js";

export interface PushSpec {
  /** A full ref name, or a revision as the user typed it. */
  readonly source: string;
  readonly remoteName: string;
}

/** What the local names meant when git chose what to push. */
export class PushSources {
  readonly #local: Repository;
  readonly #refs: RefSnapshot;
  readonly #rootRefs: ReadonlyMap<string, string | undefined>;
  #refsNow: Promise<RefSnapshot> | undefined;

  private constructor(local: Repository, refs: RefSnapshot, rootRefs: ReadonlyMap<string, string | undefined>) {
    this.#local = local;
    this.#refs = refs;
    this.#rootRefs = rootRefs;
  }

  /** git reads `refs/` just before it asks for the remote's refs, and every other name just after it has got them. */
  static async recordAround(
    local: Repository,
    open: () => Promise<PushConnection>,
  ): Promise<[PushConnection, PushSources]> {
    const [refs, connection] = await allFinished([snapshotRefs(local), open()]);
    // The usual push needs the remote's value of the current branch next, so one process answers for both.
    const likely = connection.getRef(refs.currentBranch ?? "")?.objectId;
    return [connection, new PushSources(local, refs, await snapshotRootRefs(local, likely ? [likely] : []))];
  }

  /** The id that git chose for each spec. Those for which that can no longer be told are left out. */
  async resolve(specs: readonly PushSpec[]): Promise<Map<PushSpec, string>> {
    const revisions = specs.map(({ source }) => this.#pin(withPrefix(source)));
    const expressions = revisions.filter((revision) => !this.#isFullId(revision));
    // An expression such as HEAD~2 must mean what it meant to git, for which replace refs apply.
    const objects = await inspectObjects(this.#local, expressions, expressions.every(isValidRefName) ? LOCAL_ONLY : {});
    const ids = new Map<PushSpec, string>();
    for (const [index, spec] of specs.entries()) {
      const revision = revisions[index] ?? "";
      const id = this.#isFullId(revision) ? revision : objects.get(revision)?.id;
      if (id !== undefined && !(await this.#isInDoubt(spec))) ids.set(spec, id);
    }
    return ids;
  }

  /** Forty digits are an abbreviation in a SHA-256 repository. */
  #isFullId(text: string): boolean {
    return isObjectId(text, this.#local.objectFormat);
  }

  /** Puts a recorded id in the place of a name, where git is known to have read that id. */
  #pin(source: string): string {
    const base = baseOf(source);
    const rootId = this.#rootRefs.get(base === "@" ? "HEAD" : base);
    return this.#refs.ids.get(source) ?? (rootId === undefined ? source : rootId + source.slice(base.length));
  }

  async #isInDoubt({ source, remoteName }: PushSpec): Promise<boolean> {
    const before = this.#refs;
    const base = baseOf(source);
    if (source === "HEAD") {
      // A checkout just before git read HEAD would make it choose the new branch, and us the old one's commit.
      const namesake = before.ids.get(remoteName);
      if (namesake === this.#rootRefs.get("HEAD")) return false;
      return (await this.#readRefsNow()).currentBranch === remoteName && before.currentBranch !== remoteName;
    }
    if (before.ids.has(source) || base === "@" || this.#rootRefs.has(base) || this.#isFullId(base)) return false;
    const now = await this.#readRefsNow();
    const hasMoved = (name: string): boolean => now.ids.get(name) !== before.ids.get(name);
    if (isValidRefName(base)) return fullNamesOf(base).some(hasMoved);
    // Such as @{upstream} or :/text, which may depend on any ref.
    const head = (await inspectObjects(this.#local, ["HEAD"])).get("HEAD")?.id;
    if (head !== this.#rootRefs.get("HEAD") || now.currentBranch !== before.currentBranch) return true;
    return [...before.ids.keys(), ...now.ids.keys()].some(hasMoved);
  }

  #readRefsNow(): Promise<RefSnapshot> {
    this.#refsNow ??= snapshotRefs(this.#local);
    return this.#refsNow;
  }
}

/** What a revision starts from: `main` in `main~2^{tree}`. */
function baseOf(revision: string): string {
  return revision.replace(/[~^:].*/s, "");
}

/** git reads `HEAD:./file` from the folder that it was started in, and starts us at the top of the work tree. */
function withPrefix(revision: string): string {
  return revision.replace(/^[^:]*:(?=\.\.?\/)/, (start) => `${start}./${process.env.GIT_PREFIX ?? ""}`);
}
