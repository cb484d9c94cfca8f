// The checks of `doctor`. None writes anything but the probe, and none stops the others.
import { hasCode, isPackhorseError, messageOf, STORE_OUT_OF_REACH } from "../../../support/errors.js";
import { waiverCommand } from "../../../transport/remote/settings.js";
import { asFolder } from "../../../transport/storage/folder.js";
import { foreseeDoubtfulFolder } from "../../detect/new-folder.js";
import { requirePlaintextAllowed, type Site } from "../../shared/context.js";
import { probeConditions } from "../../shared/probe.js";
import { describeRecovery, reportConflicts } from "../conflicts/report.js";
import { openManifest, sealManifest } from "../manifest/envelope.js";
import { emptyManifest, isEncrypted, type Manifest, requireFeatures } from "../manifest/manifest.js";
import { memberFingerprints, membersOf } from "../members/roster.js";
import { findMemberSigner, warnAboutMembers, withFirstRoster } from "../members/signer.js";
import { MANIFEST_PATH, Vault } from "../vault.js";
import { findOtherLayout, isEmptyPlace } from "./open.js";

export interface Check {
  readonly name: string;
  readonly status: "ok" | "warning" | "failed" | "skipped";
  /** Of a warning or a failure, it ends with the remedy. */
  readonly message: string;
  readonly code?: string;
}

export type Finding = string | Omit<Check, "name">;

const NO_FLUSH: Finding = {
  status: "warning",
  message:
    "This file system does not support fsync, so a crash or a power cut may lose or damage the latest push. " +
    "After one, run git packhorse verify.",
};

export class Checkup {
  readonly checks: Check[] = [];

  /** Records what `check` finds or throws, and tells whether it did not fail. */
  async run(name: string, check: () => Promise<Finding>): Promise<boolean> {
    const finding = await check().catch((error: unknown): Finding => {
      if (hasCode(error, "ABORTED")) throw error;
      return { status: "failed", message: messageOf(error), ...(isPackhorseError(error) && { code: error.code }) };
    });
    this.checks.push({ name, ...(typeof finding === "string" ? { status: "ok", message: finding } : finding) });
    return this.checks.at(-1)?.status !== "failed";
  }
}

export function skipped(reason: string): Finding {
  return { status: "skipped", message: reason };
}

/** Checks access, the vault, the user's key as a member of it, and conditional writes. */
export async function checkRemote(checkup: Checkup, given: Site): Promise<void> {
  // A check-up must not change what the clone remembers.
  const site: Site = {
    ...given,
    memory: { ...given.memory, write: async (): Promise<void> => {}, confirmPlace: undefined },
  };
  const seen: { manifestFile?: boolean; empty?: boolean; manifest?: Manifest; other?: string | null } = {};
  const readable = await checkup.run("read", async () => {
    const stream = await site.database.open(MANIFEST_PATH, { signal: site.signal });
    stream?.destroy();
    seen.manifestFile = stream !== null;
    return "the store answers, and allows reading";
  });
  const reachable = !STORE_OUT_OF_REACH.some((code) => code === checkup.checks.at(-1)?.code);
  await checkup.run("list", async () => {
    if (!reachable) return skipped("the store cannot be reached");
    seen.empty = await isEmptyPlace(site);
    return "the store allows listing";
  });
  const opened = await checkup.run("vault", async () => {
    if (!readable) return skipped("the store cannot be read");
    seen.manifest = (await new Vault(site).read())?.manifest;
    if (seen.manifest) return `state ${seen.manifest.sequence} opens and passes every check`;
    seen.other = await findOtherLayout(site);
    return seen.other
      ? skipped(`this is the ${seen.other} layout, not a vault`)
      : "nothing is there yet; a push creates it";
  });
  if (seen.empty === false && readable && !seen.other) await checkConflicts(checkup, site);
  await checkup.run("key", async () => {
    if (seen.manifest) return checkMembership(site, seen.manifest);
    return (seen.other ?? site.settings.layout) === "walk" ? skipped("the walk layout uses none") : checkOwnKey(site);
  });
  await checkup.run("write", async () => {
    const willBeVault = opened && seen.empty && (site.settings.layout ?? "vault") === "vault";
    if (!seen.manifestFile && !(readable && willBeVault))
      return skipped("the probe is written only into a vault or an empty place");
    const doubt = await foreseeDoubtfulFolder(site);
    return doubt ? { status: "warning", message: doubt } : checkConditions(site);
  });
  if (asFolder(site.database)?.lacksFlush) await checkup.run("fsync", async () => NO_FLUSH);
}

async function checkConflicts(checkup: Checkup, site: Site): Promise<void> {
  await checkup.run("conflict", async () => {
    const { conflicts, recovery } = await reportConflicts(site);
    if (conflicts.length === 0) return "there are no conflicted copies";
    const lines = [...conflicts.map(({ message }) => message), ...(recovery ? [describeRecovery(recovery)] : [])];
    return { status: conflicts.some(({ unresolved }) => unresolved) ? "failed" : "warning", message: lines.join("\n") };
  });
}

/** Whether the user could found a vault: that finds their key and the recipients, signs and decrypts. */
export async function checkOwnKey(site: Site): Promise<Finding> {
  if (site.settings.gpg === false) return skipped("gpg=false, so no key is needed");
  const [own] = await membersOf(await withFirstRoster(site, emptyManifest("sha1")));
  return `${own} signs and decrypts`;
}

async function checkMembership(site: Site, manifest: Manifest): Promise<Finding> {
  requireFeatures(manifest, "write");
  if (!isEncrypted(manifest)) {
    requirePlaintextAllowed(site);
    return skipped("the vault is not encrypted");
  }
  const signer = await findMemberSigner(site, memberFingerprints(manifest));
  const { stored } = await sealManifest(site, manifest, signer);
  await openManifest(site, stored, manifest);
  const quiet = { ...site, monitor: undefined, warnings: new Set<string>() };
  await warnAboutMembers(quiet, await membersOf(manifest));
  if (quiet.warnings.size > 0) return { status: "warning", message: [...quiet.warnings].join("\n") };
  return `${signer.fingerprint} is a member, and signs and decrypts`;
}

async function checkConditions(site: Site): Promise<Finding> {
  const { conditions, quote } = await probeConditions(site);
  if (conditions === "honoured") return "the store allows writing, and honours conditional writes";
  const finding = `Conditional writes are ${conditions} by this store${quote}, so of two pushes at once one could be lost.`;
  if (site.settings.singleWriter) return { status: "warning", message: `${finding} Never let pushes or gc overlap.` };
  return {
    status: "failed",
    code: "NO_CONDITIONAL_WRITES",
    message: `${finding} If pushes there never overlap, run: ${waiverCommand(site.remoteName, "singleWriter", true)}`,
  };
}
