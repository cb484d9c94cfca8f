// Turns the refspecs of a fetch into what to take and what to prune, by git's rules.
import { isFullRefName, isObjectId, isValidRefName } from "../../git/names.js";
import type { Ref } from "../../git/refs/refs.js";
import { TransportError, UsageError } from "../../support/errors.js";
import { printable } from "../../support/text.js";
import { exclusionOf, fullNamesOf, invalidRefSpec, type RefSpec } from "../refs/refspec.js";
import type { TrackingRequest } from "../refs/tracking.js";

/** One remote ref, or bare object id, that a fetch takes. */
export interface FetchItem {
  readonly ref: Ref;
  /** Null if it goes to FETCH_HEAD alone. */
  readonly localName: string | null;
  readonly force: boolean;
  /** The spec that took it; absent for a tag that followed. */
  readonly spec?: RefSpec;
}

type Refs = ReadonlyMap<string, Ref>;

/** Some refspecs are good only for a push. */
export function checkFetchSpec(spec: RefSpec): RefSpec {
  if (spec.isWildcard() && spec.destination === null && !spec.isNegative()) {
    throw invalidRefSpec(spec, "a fetch needs a destination for a *, as in refs/heads/*:refs/remotes/origin/*");
  }
  if (!spec.isWildcard() && !isValidRefName(sourceOf(spec))) {
    throw invalidRefSpec(spec, "a fetch takes a ref's name or a full object id");
  }
  return spec;
}

/** What the specs take of the advertised refs. Unless `missingOk`, a name that the remote lacks is an error. */
export function matchSpecs(specs: readonly RefSpec[], advertised: Refs, missingOk = false): FetchItem[] {
  const isExcluded = exclusionOf(specs);
  const items = specs.flatMap((spec): FetchItem[] => {
    const { force, destination } = spec;
    if (spec.isNegative()) return [];
    if (spec.isWildcard()) {
      return [...advertised.values()].flatMap((ref) => {
        const localName = spec.expandFromSource(ref.name)?.destination;
        // A remote chooses these names, so one that could leave refs/ is ignored, as git does.
        return localName && isFullRefName(localName) ? [{ ref, localName, force, spec }] : [];
      });
    }
    const ref = findRef(sourceOf(spec), advertised);
    if (ref) return [{ ref, localName: destination && localNameOf(destination), force, spec }];
    if (missingOk) return [];
    throw new TransportError(
      "REMOTE_REF_NOT_FOUND",
      `The remote has no ref ${printable(sourceOf(spec))}. Check the name.`,
    );
  });
  return items.filter(({ ref }) => !isExcluded(ref.name));
}

/** Keeps the first item for each local ref, and refuses two sources for one. */
export function withoutRepeats(items: readonly FetchItem[]): FetchItem[] {
  const sources = new Map<string, string>();
  return items.filter(({ ref, localName }) => {
    if (localName === null) return true;
    const first = sources.get(localName);
    sources.set(localName, ref.name);
    if (first === undefined || first === ref.name) return first === undefined;
    const message = `${first} and ${ref.name} cannot both be fetched to ${localName}. Change the refspecs.`;
    throw new UsageError("INVALID_REFSPEC", printable(message));
  });
}

/** Deletions for the local refs that a wildcard spec covers, and whose source is gone. */
export function findStale(specs: readonly RefSpec[], advertised: Refs, localRefs: Refs): TrackingRequest[] {
  const isExcluded = exclusionOf(specs);
  const patterns = specs.filter((spec) => spec.isWildcard());
  return [...localRefs.values()].flatMap(({ name, target }) => {
    const sources = patterns.flatMap((spec) => spec.expandFromDestination(name)?.source ?? []);
    const [remoteName] = sources;
    if (target || !remoteName || sources.some((source) => advertised.has(source) || isExcluded(source))) return [];
    return [{ localName: name, remoteName, newObjectId: null, force: true }];
  });
}

export function findRef(name: string, refs: Refs): Ref | undefined {
  if (isObjectId(name.toLowerCase())) return { name, objectId: name.toLowerCase() };
  return refs.get(fullNamesOf(name).find((candidate) => refs.has(candidate)) ?? "");
}

function sourceOf({ source }: RefSpec): string {
  return source === null || source === "@" ? "HEAD" : source;
}

function localNameOf(destination: string): string {
  if (destination.startsWith("refs/")) return destination;
  return /^(?:heads|tags|remotes)\//.test(destination) ? `refs/${destination}` : `refs/heads/${destination}`;
}
