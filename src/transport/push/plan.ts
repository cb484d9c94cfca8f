// Turns the refspecs of a push into one request for each ref, by git's rules.
import { isBranchName, isFullRefName, isTagName } from "../../git/names.js";
import { inspectObjects } from "../../git/objects/objects.js";
import { type Ref, readCurrentBranch } from "../../git/refs/refs.js";
import type { Repository } from "../../git/repository.js";
import { TransportError } from "../../support/errors.js";
import { printable } from "../../support/text.js";
import { exclusionOf, fullNamesOf, invalidRefSpec, type RefSpec } from "../refs/refspec.js";
import type { PushRequest } from "./ref-update.js";

type Refs = ReadonlyMap<string, Ref>;

/** The refs of both sides, by name. */
export interface Sides {
  readonly here: Refs;
  readonly there: Refs;
}

/**
 * Specs that name one ref come first, then patterns for the remote names that are still free.
 * @param configured the remote's own push specs, which say where a ref goes when a spec does not
 */
export async function planPush(
  local: Repository,
  specs: readonly RefSpec[],
  configured: readonly RefSpec[],
  sides: Sides,
): Promise<PushRequest[]> {
  const positive = specs.filter((spec) => !spec.isNegative());
  const patterns = positive.filter(isPattern);
  const requests = new Map<string, PushRequest>();
  for (const request of await planNamed(
    local,
    positive.filter((spec) => !isPattern(spec)),
    configured,
    sides,
  )) {
    const rival = requests.get(request.remoteName);
    if (rival && rival.newObjectId !== request.newObjectId) {
      throw invalidRefSpec(request.remoteName, "it would receive from more than one source");
    }
    requests.set(request.remoteName, request);
  }
  const isExcluded = exclusionOf(specs);
  for (const { name, objectId } of patterns.length > 0 ? sides.here.values() : []) {
    const spec =
      patterns.find((pattern) => pattern.matchSource(name)) ??
      patterns.find((pattern) => pattern.isMatching() && isBranchName(name) && sides.there.has(name));
    const remoteName = spec?.expandFromSource(name)?.destination ?? name;
    // git's manual says that a negative spec names sources, and its push compares destinations. Either leaves a ref out.
    if (!spec || isExcluded(name) || isExcluded(remoteName) || requests.has(remoteName)) continue;
    requests.set(remoteName, { remoteName, localName: name, newObjectId: objectId, force: spec.force });
  }
  return [...requests.values()];
}

/** Deletions for the remote refs that a pattern covers, and whose source is gone. */
export function planPrune(specs: readonly RefSpec[], { here, there }: Sides): PushRequest[] {
  const isExcluded = exclusionOf(specs);
  const patterns = specs.filter((spec) => isPattern(spec) && !spec.isNegative());
  const sourceOf = (spec: RefSpec, name: string): string | null | undefined => {
    if (spec.isMatching()) return isBranchName(name) ? name : null;
    return (spec.destination === null ? spec.expandFromSource(name) : spec.expandFromDestination(name))?.source;
  };
  return [...there.keys()].filter(isFullRefName).flatMap((remoteName) => {
    const sources = patterns.flatMap((spec) => sourceOf(spec, remoteName) ?? []);
    const isStale = sources.length > 0 && !sources.some((source) => here.has(source) || isExcluded(source));
    return isStale && !isExcluded(remoteName) ? [{ remoteName, newObjectId: null }] : [];
  });
}

function isPattern(spec: RefSpec): boolean {
  return spec.isWildcard() || spec.isMatching();
}

async function planNamed(
  local: Repository,
  specs: readonly RefSpec[],
  configured: readonly RefSpec[],
  { here, there }: Sides,
): Promise<PushRequest[]> {
  const refs = specs.map((spec) => (spec.source === null ? undefined : findOnly(spec, spec.source, here)));
  const revisions = specs.flatMap(({ source }, index) => (source === null || refs[index] ? [] : [source]));
  const objects = await inspectObjects(local, revisions);
  const isHead = (source: string | null): boolean => source === "HEAD" || source === "@";
  const branch = revisions.some(isHead) ? await readCurrentBranch(local) : null;

  return specs.map((spec, index) => {
    const { source } = spec;
    const ref = refs[index];
    const newObjectId = source === null ? null : (ref?.objectId ?? objects.get(source)?.id);
    if (newObjectId === undefined) throw invalidRefSpec(spec, "its source does not match any local ref or object");
    const localName = ref?.target ?? ref?.name ?? (isHead(source) ? branch : null);
    const mapped =
      ref && spec.destination === null && !spec.force
        ? configured.map((own) => own.expandFromSource(ref.name)).find((own) => own?.destination)
        : undefined;
    const destination = mapped?.destination ?? spec.destination ?? localName;
    if (destination === null) throw invalidRefSpec(spec, "its source is no ref, so add :refs/heads/NAME");
    const remoteName = remoteNameOf(spec, destination, localName, there);
    return { remoteName, newObjectId, force: (mapped ?? spec).force, ...(localName && { localName }) };
  });
}

function remoteNameOf(spec: RefSpec, destination: string, localName: string | null, there: Refs): string {
  if (destination.startsWith("refs/")) return destination;
  const known = findOnly(spec, destination, there);
  if (known) return known.name;
  if (spec.source === null) {
    throw new TransportError("REMOTE_REF_NOT_FOUND", `The remote has no ref ${printable(destination)} to delete.`);
  }
  if (isBranchName(localName ?? "")) return `refs/heads/${destination}`;
  if (isTagName(localName ?? "")) return `refs/tags/${destination}`;
  throw invalidRefSpec(spec, `write its destination in full, as in refs/heads/${printable(destination)}`);
}

/** The one ref that a name can mean. Branches, tags and names given in full win over the rest. */
function findOnly(spec: RefSpec, name: string, refs: Refs): Ref | undefined {
  const all = fullNamesOf(name).filter((candidate) => refs.has(candidate));
  const strong = all.filter((full) => isBranchName(full) || isTagName(full) || [name, `refs/${name}`].includes(full));
  const [only, rival] = strong.length > 0 ? strong : all;
  if (rival === undefined) return refs.get(only ?? "");
  throw invalidRefSpec(spec, printable(`it matches both ${only} and ${rival}, so write the name in full`));
}
