// `doctor`'s checks of a remote. None writes anything but the probe, and none stops the others.

import { checkNewFolder } from "../layouts/detect/new-folder.js";
import { requirePlaintextAllowed, type StoreContext } from "../layouts/shared/context.js";
import { probeConditions } from "../layouts/shared/probe.js";
import { describeRecovery, reportConflicts } from "../layouts/vault/conflicts/report.js";
import { localStoreOf } from "../layouts/vault/files/lfs/clone.js";
import { indexesOf } from "../layouts/vault/files/lfs/index-file.js";
import { openManifest, sealManifest } from "../layouts/vault/manifest/envelope.js";
import { emptyManifest, isEncrypted, type Manifest, requireFeatures } from "../layouts/vault/manifest/manifest.js";
import { withFirstRoster } from "../layouts/vault/members/first-roster.js";
import { membersOf } from "../layouts/vault/members/roster.js";
import { findMemberProblems, findMemberSigner } from "../layouts/vault/members/signer.js";
import { findOtherLayout, isEmptyPlace } from "../layouts/vault/open.js";
import { MANIFEST_PATH } from "../layouts/vault/stored-manifest.js";
import { Vault } from "../layouts/vault/vault.js";
import { STORE_OUT_OF_REACH } from "../support/errors.js";
import { optOutCommand } from "../transport/remote/settings.js";
import { asFolder } from "../transport/storage/folder.js";
import { type Checklist, type Finding, skipped } from "./checklist.js";
import { checkLfs } from "./doctor-lfs.js";

const NO_FLUSH: Finding = {
  status: "warning",
  message:
    "This file system does not support fsync, so a crash or a power cut may lose or damage the latest push. " +
    "After one, run git packhorse verify.",
};

/** Checks access, the vault, the user's key as a member of it, and conditional writes. */
export async function checkRemote(checklist: Checklist, context: StoreContext): Promise<void> {
  // JGit's URLs have only one layout, so an empty place there gets no probe.
  const newLayout = context.uri.scheme === "amazon-s3" ? "walk" : (context.settings.layout ?? "vault");
  const seen: { manifestFile?: boolean; empty?: boolean; manifest?: Manifest; other?: string | null } = {};
  const readable = await checklist.run("read", async () => {
    const stream = await context.database.open(MANIFEST_PATH, { signal: context.signal });
    stream?.destroy();
    seen.manifestFile = stream !== null;
    return "the store answers, and allows reading";
  });
  const reachable = !STORE_OUT_OF_REACH.some((code) => code === checklist.checks.at(-1)?.code);
  await checklist.run("list", async () => {
    if (!reachable) return skipped("the store cannot be reached");
    seen.empty = await isEmptyPlace(context);
    return "the store allows listing";
  });
  const opened = await checklist.run("vault", async () => {
    if (!readable) return skipped("the store cannot be read");
    seen.manifest = (await new Vault(context, { record: false }).read())?.manifest;
    if (seen.manifest) return `state ${seen.manifest.sequence} opens and passes every check`;
    seen.other = await findOtherLayout(context);
    return seen.other
      ? skipped(`this is the ${seen.other} layout, not a vault`)
      : "nothing is there yet; a push creates it";
  });
  if (seen.empty === false && readable && !seen.other) await checkConflicts(checklist, context);
  await checklist.run("key", async () => {
    if (seen.manifest) return checkMembership(context, seen.manifest);
    if (checklist.checks.some(({ code }) => code === "BAD_PASSPHRASE")) return skipped("that takes the passphrase");
    return (seen.other ?? newLayout) === "walk" ? skipped("the walk layout uses none") : checkOwnKey(context);
  });
  await checklist.run("write", async () => {
    const willBeVault = opened && seen.empty && newLayout === "vault";
    if (!seen.manifestFile && !(readable && willBeVault))
      return skipped("the probe is written only into a vault or an empty place");
    const doubt = await checkNewFolder(context);
    return doubt ? { status: "warning", message: doubt } : checkConditions(context);
  });
  const hasLfsFiles = indexesOf(seen.manifest?.files ?? []).length > 0 || localStoreOf(context)?.exists();
  if (context.local && hasLfsFiles && opened && !seen.other) await checklist.run("lfs", () => checkLfs(context));
  if (asFolder(context.database)?.lacksFlush) await checklist.run("fsync", async () => NO_FLUSH);
}

async function checkConflicts(checklist: Checklist, context: StoreContext): Promise<void> {
  await checklist.run("conflict", async () => {
    const { conflicts, recovery } = await reportConflicts(context);
    if (conflicts.length === 0) return "there are no conflicted copies";
    const lines = [...conflicts.map(({ message }) => message), ...(recovery ? [describeRecovery(recovery)] : [])];
    return { status: conflicts.some(({ unresolved }) => unresolved) ? "failed" : "warning", message: lines.join("\n") };
  });
}

/** Whether the user could create a vault: that finds their key and the recipients, signs and decrypts. */
export async function checkOwnKey(context: StoreContext): Promise<Finding> {
  if (context.settings.gpg === false) return skipped("gpg=false, so no key is needed");
  const [own] = await membersOf(await withFirstRoster(context, emptyManifest("sha1")));
  return `${own} signs and decrypts`;
}

async function checkMembership(context: StoreContext, manifest: Manifest): Promise<Finding> {
  requireFeatures(manifest, "write");
  if (!isEncrypted(manifest)) {
    requirePlaintextAllowed(context);
    return skipped("the vault is not encrypted");
  }
  const signer = await findMemberSigner(context, manifest);
  const { stored } = await sealManifest(context, manifest, signer);
  await openManifest(context, stored, manifest);
  const problems = await findMemberProblems(context, await membersOf(manifest));
  if (problems.length > 0) return { status: "warning", message: problems.join("\n") };
  return `${signer.fingerprint} is a member, and signs and decrypts`;
}

async function checkConditions(context: StoreContext): Promise<Finding> {
  const { conditions, quote } = await probeConditions(context);
  if (conditions === "honoured") return "the store allows writing, and honours conditional writes";
  const finding = `Conditional writes are ${conditions} by this store${quote}, so of two pushes at once one could be lost.`;
  if (context.settings.singleWriter)
    return { status: "warning", message: `${finding} Never let pushes or gc overlap.` };
  return {
    status: "failed",
    code: "NO_CONDITIONAL_WRITES",
    message: `${finding} If pushes there never overlap, run: ${optOutCommand(context.remoteName, "singleWriter", true)}`,
  };
}
