import { inspectObjects } from "../../../../git/objects/objects.js";
import type { Quarantine } from "../../../../git/objects/quarantine.js";
import type { Repository } from "../../../../git/repository.js";
import { NO_USER_CONFIG } from "../../../../git/run.js";
import { printable, splitLines } from "../../../../support/text.js";
import type { Store } from "../../../shared/context.js";
import { bundleSink } from "../../git-history.js";
import { bundlesOf, heldIds, type Manifest } from "../../manifest/manifest.js";
import type { Damage } from "../../upkeep-types.js";
import type { Verified } from "../kind.js";
import { checkBundles, findIncomplete } from "./check.js";

/** Rebuilds the history from the bundles alone, and has git check it. */
export async function verifyBundles(store: Store, manifest: Manifest, into: Quarantine): Promise<Verified> {
  const sink = bundleSink(into);
  const { damage } = await checkBundles(store, bundlesOf(manifest), sink);
  const incomplete = await findIncomplete(sink, [...heldIds(manifest)]);
  damage.push(...(await checkRefs(into.repository, manifest, incomplete)));
  if (damage.length === 0 && incomplete.size > 0) {
    const message = `the bundles lack history that they claim to hold: ${[...incomplete].slice(0, 5).join(", ")}`;
    damage.push({ code: "HISTORY_INCOMPLETE", message });
  }
  const { faults, notes } = await fsck(into.repository);
  // After other damage, fsck only repeats it.
  if (damage.length === 0) damage.push(...faults.map((message) => ({ code: "HISTORY_INCOMPLETE", message })));
  return { damage, notes };
}

async function checkRefs(
  repository: Repository,
  manifest: Manifest,
  incomplete: ReadonlySet<string>,
): Promise<Damage[]> {
  const refs = [...manifest.refs, ...manifest.displaced];
  const objects = await inspectObjects(
    repository,
    refs.map((ref) => ref.id),
  );
  return refs.flatMap(({ name, id, peeled }, index): Damage[] => {
    const label = index < manifest.refs.length ? name : `the displaced head ${id} of ${name}`;
    if (incomplete.has(id)) return [{ code: "HISTORY_INCOMPLETE", message: `${label} lacks history`, ref: name }];
    if (objects.get(id)?.peeledId === (peeled ?? id)) return [];
    return [{ code: "MANIFEST_DAMAGED", message: `${label} does not lead where the manifest says`, ref: name }];
  });
}

async function fsck(repository: Repository): Promise<{ faults: string[]; notes: string[] }> {
  // Its exit code is a set of flags.
  const accept = Array.from({ length: 128 }, (_, index) => index + 1);
  const args = ["fsck", "--full", "--no-dangling", "--no-progress"];
  const { code, stdout, stderr } = await repository.run(args, { accept, env: { ...NO_USER_CONFIG, LC_ALL: "C" } });
  const lines = splitLines(stdout + stderr).map(printable);
  const isNote = (line: string): boolean => /^(?:error|warning) in \w+ [0-9a-f]+: /.test(line);
  const faults = lines.filter((line) => !isNote(line) && /^(?:error|fatal|missing|broken)/.test(line));
  return { faults: code === 0 ? [] : faults, notes: lines.filter(isNote) };
}
