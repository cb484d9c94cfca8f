import { Quarantine } from "../../../git/objects/quarantine.js";
import { ContinuityError, IntegrityError } from "../../../support/errors.js";
import type { StoreContext } from "../../shared/context.js";
import { reportConflicts } from "../conflicts/report.js";
import { cachesOf, countCaches } from "../files/cache/upkeep.js";
import { checkFiles } from "../files/check.js";
import { takeInventory } from "../files/inventory.js";
import type { Verified } from "../files/kind.js";
import { FILE_KINDS, isOfKnownKind } from "../files/kinds.js";
import { countLfsFiles } from "../files/lfs/catalog.js";
import { partPathsOf } from "../files/parts.js";
import { openManifest } from "../manifest/envelope.js";
import { bundlesOf, type Manifest, sizeOf } from "../manifest/manifest.js";
import { lockedKeyPath } from "../members/passphrase/path.js";
import { passphraseMembers, verifyRosters } from "../members/roster.js";
import { readVault } from "../open.js";
import type { VerifyResult } from "../upkeep-types.js";
import { Vault } from "../vault.js";
import { withBlankRepository } from "../workspace.js";
import { findSurplusKeys, verifyLockedKeys } from "./locked-keys.js";

type Verdict = Pick<VerifyResult, "damage" | "notes" | "checked">;

export async function verifyVault(context: StoreContext): Promise<VerifyResult> {
  const verdict = await findDamage(context);
  const report = await reportConflicts(context);
  const whole = verdict.damage.length === 0 && !report.conflicts.some(({ unresolved }) => unresolved);
  return { whole, ...verdict, ...report };
}

/** Damage is an answer; what keeps it from looking (no key, no access, no vault) throws. */
export async function findDamage(context: StoreContext): Promise<Verdict> {
  const vault = new Vault(context);
  try {
    for (let manifest = await readAfresh(vault); ; ) {
      const verdict = await verifyManifest(context, manifest);
      const missing = verdict.damage.filter(({ code }) => code === "PART_MISSING");
      if (missing.length === 0) return verdict;
      // A part that gc has deleted meanwhile is no damage.
      manifest = (await readVault(vault)).manifest;
      const { isListed } = await takeInventory(context, manifest.files);
      const keys = passphraseMembers(manifest).map(lockedKeyPath);
      const paths = missing.map(({ file = "" }) => file.replace("objects/", ""));
      if (paths.every((path) => isListed(path) || keys.includes(path))) return verdict;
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
  const { manifest } = await openManifest(vault.context, stored?.bytes ?? Buffer.alloc(0), known);
  await verifyRosters(manifest, 0);
  return manifest;
}

function verifyManifest(context: StoreContext, manifest: Manifest): Promise<Verdict> {
  return withBlankRepository(context, manifest.objectFormat, async (repository) => {
    await using quarantine = await Quarantine.create(repository);
    const findings: Verified[] = [];
    for (const kind of FILE_KINDS) findings.push(await kind.verify(context, manifest, quarantine));
    const others = await checkFiles(
      context,
      manifest.files.filter((file) => !isOfKnownKind(file)),
    );
    const files = [...(await takeInventory(context, manifest.files)).files, ...cachesOf(manifest)];
    const keyFaults = [
      ...(await verifyLockedKeys(context, manifest)).values(),
      ...(await findSurplusKeys(context, manifest)),
    ];
    const caches = countCaches(manifest);
    const lfs = await countLfsFiles(context, manifest.files);
    const checked = {
      sequence: manifest.sequence,
      refs: manifest.refs.length,
      displaced: manifest.displaced.length,
      bundles: bundlesOf(manifest).length,
      parts: partPathsOf(files).length,
      bytes: sizeOf(files),
      ...(lfs && { lfs }),
      ...(caches && { caches }),
    };
    return {
      damage: [...[...findings, others].flatMap(({ damage }) => damage), ...keyFaults],
      notes: findings.flatMap(({ notes }) => notes),
      checked,
    };
  });
}
