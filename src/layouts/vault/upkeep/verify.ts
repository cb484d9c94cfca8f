import { inspectObjects } from "../../../git/objects/objects.js";
import { Quarantine } from "../../../git/objects/quarantine.js";
import type { Repository } from "../../../git/repository.js";
import { NO_USER_CONFIG } from "../../../git/run.js";
import { ContinuityError, IntegrityError } from "../../../support/errors.js";
import { printable, splitLines } from "../../../support/text.js";
import type { Site } from "../../shared/context.js";
import { checkFiles, type Damage, findIncomplete } from "../files/bundle/check.js";
import { bundleSink } from "../git-history.js";
import { openManifest } from "../manifest/envelope.js";
import { bundlesOf, heldIds, type Manifest, sizeOf } from "../manifest/manifest.js";
import { verifyRosters } from "../members/roster.js";
import { Vault } from "../vault.js";
import { readVault } from "./open.js";
import { partPathsOf } from "./unlisted-parts.js";
import { withBlankRepository } from "./workspace.js";

export interface Verdict {
  /** Empty if the vault is whole. */
  readonly damage: readonly Damage[];
  /** What `git fsck` dislikes in objects that are stored just as they were pushed. */
  readonly notes: readonly string[];
  /** Null if the manifest itself is the damage. */
  readonly checked: {
    readonly sequence: number;
    readonly refs: number;
    readonly displaced: number;
    readonly bundles: number;
    readonly parts: number;
    readonly bytes: number;
  } | null;
}

/**
 * Downloads everything, and proves the vault whole in an empty repository. Damage is an answer; what keeps it from
 * looking (no key, no access, no vault) throws.
 */
export async function verifyVault(site: Site): Promise<Verdict> {
  const vault = new Vault(site);
  try {
    for (let manifest = await readAfresh(vault); ; ) {
      const verdict = await verifyManifest(site, manifest);
      const missing = verdict.damage.filter(({ code }) => code === "PART_MISSING");
      if (missing.length === 0) return verdict;
      // A part that gc has deleted meanwhile is no damage.
      manifest = (await readVault(vault)).manifest;
      const listed = new Set(partPathsOf(manifest.files).map((path) => `objects/${path}`));
      if (missing.every(({ file }) => listed.has(file ?? ""))) return verdict;
    }
  } catch (error) {
    if (!(error instanceof IntegrityError || error instanceof ContinuityError)) throw error;
    if (error.code === "MEMORY_DAMAGED") throw error;
    return { damage: [{ code: error.code, message: error.message, file: "manifest" }], notes: [], checked: null };
  }
}

/** A clone takes a manifest that it has seen on trust. A new clone could not, so neither do we. */
async function readAfresh(vault: Vault): Promise<Manifest> {
  const known = (await readVault(vault)).manifest;
  const stored = await vault.readStored();
  const { manifest } = await openManifest(vault.site, stored?.bytes ?? Buffer.alloc(0), known);
  await verifyRosters(manifest, 0);
  return manifest;
}

function verifyManifest(site: Site, manifest: Manifest): Promise<Verdict> {
  return withBlankRepository(site, manifest.objectFormat, async (repository) => {
    await using quarantine = await Quarantine.create(repository);
    const sink = bundleSink(quarantine);
    const { damage } = await checkFiles(site, manifest, sink);
    const incomplete = await findIncomplete(sink, [...heldIds(manifest)]);
    damage.push(...(await checkRefs(quarantine.repository, manifest, incomplete)));
    if (damage.length === 0 && incomplete.size > 0) {
      const message = `the bundles lack history that they claim to hold: ${[...incomplete].slice(0, 5).join(", ")}`;
      damage.push({ code: "HISTORY_INCOMPLETE", message });
    }
    const { faults, notes } = await fsck(quarantine.repository);
    // After other damage, fsck only repeats it.
    if (damage.length === 0) damage.push(...faults.map((message) => ({ code: "HISTORY_INCOMPLETE", message })));
    const checked = {
      sequence: manifest.sequence,
      refs: manifest.refs.length,
      displaced: manifest.displaced.length,
      bundles: bundlesOf(manifest).length,
      parts: partPathsOf(manifest.files).length,
      bytes: sizeOf(manifest.files),
    };
    return { damage, notes, checked };
  });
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
