import { hasCode, messageOf } from "../../../../support/errors.js";
import type { Store } from "../../../shared/context.js";
import type { BundleSink } from "../../history.js";
import type { StoredBundle } from "../../manifest/manifest.js";
import { addFault, checkFiles, type Findings } from "../check.js";

/** Checks each part, and unpacks into `sink` every bundle that will go. */
export async function checkBundles(
  store: Store,
  bundles: readonly StoredBundle[],
  sink: BundleSink,
): Promise<Findings> {
  const faults = new Map<StoredBundle, string | null>();
  const findings = await checkFiles(store, bundles, async (content, bundle) => {
    faults.set(bundle, await tryUnpack(bundle, content, sink));
  });
  for (const [file, fault] of faults)
    if (fault) addFault(findings, file, "BAD_BUNDLE", (path) => `the bundle that starts at ${path} ${fault}`);
  return findings;
}

/** The bundle's own fault, if it has one. Failing for want of what lies before it is none. */
async function tryUnpack(
  bundle: StoredBundle,
  content: AsyncIterable<Uint8Array>,
  sink: BundleSink,
): Promise<string | null> {
  try {
    await sink.unpack(content);
  } catch (error) {
    if (!isFaultOfContent(error)) throw error;
    return (await sink.isWhole(bundle.prerequisites)) ? `cannot be unpacked (${messageOf(error)})` : null;
  }
  return (await sink.findPresent(bundle.tips)).size < new Set(bundle.tips).size ? "lacks some of its tips" : null;
}

/** git failed because of this machine, which says nothing about the vault. */
const LOCAL_TROUBLE =
  /write error|unable to (?:create|write)|out of (?:memory|diskspace)|No space|quota|is full|a signal/i;

/** Whether a failure to unpack a file is that file's fault. */
export function isFaultOfContent(error: unknown): boolean {
  return hasCode(error, "GIT_FAILED", "BAD_BUNDLE") && !LOCAL_TROUBLE.test(messageOf(error));
}

/** Those of `ids` whose history is not all in `sink`. */
export async function findIncomplete(sink: BundleSink, ids: readonly string[]): Promise<Set<string>> {
  const present = await sink.findPresent(ids);
  const bisect = async (some: readonly string[]): Promise<string[]> => {
    if (some.length === 0 || (await sink.isWhole(some))) return [];
    if (some.length === 1) return [...some];
    const half = some.length >> 1;
    return [...(await bisect(some.slice(0, half))), ...(await bisect(some.slice(half)))];
  };
  return new Set([...ids.filter((id) => !present.has(id)), ...(await bisect([...present]))]);
}

/** Adds to `sink` what those of `bundles` that are sound have of `ids`. Gives the ids that are still not whole. */
export async function completeFromBundles(
  store: Store,
  bundles: readonly StoredBundle[],
  ids: Iterable<string>,
  sink: BundleSink,
): Promise<Set<string>> {
  const lacking = await findIncomplete(sink, [...ids]);
  const useful = bundles.filter(({ tips }) => tips.some((id) => lacking.has(id)));
  await checkBundles(store, useful, sink);
  return findIncomplete(sink, [...lacking]);
}
