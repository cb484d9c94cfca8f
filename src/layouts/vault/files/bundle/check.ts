// Reads every part of a vault and carries on past damage, for verify and repair.
import { collect } from "../../../../support/bytes.js";
import { hasCode, isPackhorseError, messageOf } from "../../../../support/errors.js";
import type { Site } from "../../../shared/context.js";
import type { BundleSink } from "../../history.js";
import type { Manifest, StoredBundle, StoredFile } from "../../manifest/manifest.js";
import { downloadFiles, partPath, readPart } from "../parts.js";

/** One thing that is wrong with a vault. */
export interface Damage {
  readonly code: string;
  readonly message: string;
  /** The stored file, relative to the vault's root. */
  readonly file?: string;
  readonly ref?: string;
}

export interface Findings {
  readonly damage: Damage[];
  /** Files with a missing or damaged part, or that git refuses for a fault of their own. */
  readonly broken: Set<StoredFile>;
}

/** Checks each part, and unpacks into `sink` every bundle that will go. */
export async function checkFiles(site: Site, manifest: Manifest, sink: BundleSink): Promise<Findings> {
  const findings: Findings = { damage: [], broken: new Set() };
  const read = async (_: Site, file: StoredFile, index: number, signal: AbortSignal): Promise<Buffer | null> => {
    try {
      return await collect(await readPart(site, file, index, signal));
    } catch (error) {
      if (!isPackhorseError(error) || !hasCode(error, "PART_MISSING", "PART_DAMAGED")) throw error;
      const path = `objects/${partPath(file, index)}`;
      const finding = error.code === "PART_MISSING" ? "is missing" : "was changed, cut or swapped";
      findings.damage.push({ code: error.code, message: `${path} ${finding}`, file: path });
      findings.broken.add(file);
      // git then finds the pack cut short.
      return null;
    }
  };
  const faults = new Map<StoredFile, string | null>();
  const unpack = async (content: AsyncIterable<Uint8Array>, file: StoredFile): Promise<void> => {
    if (file.kind === "bundle") faults.set(file, await tryUnpack(file as StoredBundle, content, sink));
  };
  await downloadFiles(site, manifest.files, unpack, { task: "Checking parts", read });
  for (const [file, fault] of faults) {
    if (!fault || findings.broken.has(file)) continue;
    const path = `objects/${partPath(file, 0)}`;
    findings.damage.push({ code: "BAD_BUNDLE", message: `the bundle that starts at ${path} ${fault}`, file: path });
    findings.broken.add(file);
  }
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
    if (!hasCode(error, "GIT_FAILED", "BAD_BUNDLE") || LOCAL_TROUBLE.test(messageOf(error))) throw error;
    return (await sink.isWhole(bundle.prerequisites)) ? `cannot be unpacked (${messageOf(error)})` : null;
  }
  return (await sink.findPresent(bundle.tips)).size < new Set(bundle.tips).size ? "lacks some of its tips" : null;
}

/** git failed because of this machine, which says nothing about the vault. */
const LOCAL_TROUBLE =
  /write error|unable to (?:create|write)|out of (?:memory|diskspace)|No space|quota|is full|a signal/i;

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
