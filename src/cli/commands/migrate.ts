import { detectLayout } from "../../layouts/detect/detect.js";
import { identifyLayout } from "../../layouts/detect/identify.js";
import { type Site, warn } from "../../layouts/shared/context.js";
import { VaultLayout } from "../../layouts/vault/layout.js";
import { verifyVault } from "../../layouts/vault/upkeep/verify.js";
import { withBlankRepository } from "../../layouts/vault/upkeep/workspace.js";
import { MigrationError, UsageError } from "../../support/errors.js";
import { printable, shellWord } from "../../support/text.js";
import type { PushConnection } from "../../transport/push/connection.js";
import { isRejected } from "../../transport/push/ref-update.js";
import type { URIish } from "../../transport/remote/uri.js";
import { type Call, type CommandSpec, count, EXIT, type Report } from "./command.js";
import type { Copy, MigrationSource } from "./migrate-source.js";
import { gitUrlOf, withSite } from "./remote.js";

export const migrate: CommandSpec = {
  name: "migrate",
  operands: "<from> <to>",
  summary: "copy any repository into a new vault",
  description:
    "Copy every ref and HEAD, with all their history, into a new vault, and verify the copy. The source may be " +
    "another tool's bucket, a git server, a local repository or a bundle, and is only read. It exits with 3 if " +
    "someone pushed to the source meanwhile, or a sync service has left a conflicted copy there.",
  examples: ["migrate s3://bucket/project s3://bucket/vaults/project", "migrate origin dir:///media/usb/project"],
  run: (call: Call): Promise<Report> => withSite(call.operands[1] ?? "", call, (site) => run(call, site)),
};

async function run(call: Call, site: Site): Promise<Report> {
  if (site.uri.scheme === "amazon-s3") {
    throw new UsageError("INVALID_URI", "amazon-s3:// has only JGit's layout. Give the new vault an s3:// URL.");
  }
  await requireVacant(site);
  // It brings in every protocol of the SDK, which no other command needs.
  const { MigrationSource, planCopy } = await import("./migrate-source.js");
  const source = await MigrationSource.open(call.operands[0] ?? "", call);
  requireApart(source.uri, site);

  const { copy, changed } = await withBlankRepository(site, source.objectFormat, async (scratch) => {
    await using connection = await (await detectLayout({ ...foundingSite(site, source), local: scratch })).openPush();
    const copy = planCopy(await source.fetchInto(scratch));
    await pushCopy(connection, copy);
    await requireSame(site, copy);
    return { copy, changed: differences(copy.refs, planCopy(await source.list(scratch)).refs) };
  });

  const [from, to, encrypted] = [String(source.uri), gitUrlOf(site.uri), site.settings.gpg !== false];
  const { conflicts } = source;
  const gaps = [
    ...(changed.length > 0
      ? [`The source changed meanwhile. Push these to the vault from a clone: ${changed.join(", ")}`]
      : []),
    ...conflicts.map(
      (file) =>
        `"${printable(file)}" in the source is a conflicted copy, whose pushes were not copied. Keep the source, and run git packhorse verify on it.`,
    ),
  ];
  const lines = [
    `Copied ${count(copy.refs.size, "ref")} from ${from} to ${to}, and verified the copy.`,
    ...Object.entries(copy.renamed).map(([name, newName]) => `${name} is there as ${newName}.`),
    encrypted
      ? `To see who can read it: git packhorse members list ${shellWord(to)}`
      : "The vault is not encrypted, because gpg is set to false.",
    ...gaps,
    ...(gaps.length > 0
      ? []
      : [`To switch a clone over: git remote set-url ${shellWord(source.remoteName ?? "origin")} ${shellWord(to)}`]),
  ];
  const { head, renamed } = copy;
  const data = { from, to, encrypted, head, refs: Object.fromEntries(copy.refs), renamed, changed, conflicts };
  return { data, lines, exitCode: gaps.length > 0 ? EXIT.problem : EXIT.ok };
}

async function requireVacant(site: Site): Promise<void> {
  if ((await VaultLayout.read(site)).exists || (await identifyLayout(site)).layout !== null) {
    throw new MigrationError("TARGET_NOT_EMPTY", `${site.uri} holds a repository already. Name an empty place.`);
  }
}

function requireApart(from: URIish, site: Site): void {
  const placeOf = ({ host, path }: URIish): string => `${host ?? ""}/${path}`.replace(/\/+/g, "/").replace(/\/$/, "");
  const [source, target] = [placeOf(from), placeOf(site.uri)];
  if (`${target}/`.startsWith(`${source}/`)) {
    throw new MigrationError("TARGET_NOT_EMPTY", `${site.uri} lies inside the source. Name a place apart from it.`);
  }
  if (from.scheme === "s3" && target.startsWith(source)) {
    warn(
      site,
      `The Rust git-remote-s3 takes every key that begins as ${from} does for its own, and so will fail there.`,
    );
  }
}

/** Whatever layout new remotes usually get, this one is a vault; and those whom the source was for stay its readers. */
function foundingSite(site: Site, source: MigrationSource): Site {
  const { layout, gpgRecipients = source.settings.gpgRecipients } = site.settings;
  return { ...site, settings: { ...site.settings, gpgRecipients, layout: layout === "vault" ? layout : undefined } };
}

async function pushCopy(connection: PushConnection, { refs, head }: Copy): Promise<void> {
  const requests = Array.from(refs, ([remoteName, newObjectId]) => ({
    remoteName,
    newObjectId,
    // A new vault takes the pusher's HEAD for its own.
    localName: remoteName === head ? "HEAD" : undefined,
  }));
  const refused = (await connection.push(requests, { atomic: true })).filter(isRejected);
  const cause = refused.find(({ message }) => message !== "atomic push failed");
  if (cause) {
    const reason = printable(`${cause.remoteName} cannot be copied (${cause.message})`);
    throw new MigrationError("COPY_FAILED", `${reason}, so nothing was. Mend that in the source, and run this again.`);
  }
}

/** Reads the vault back as a new clone would. */
async function requireSame(site: Site, copy: Copy): Promise<void> {
  const { damage } = await verifyVault(site);
  await using connection = await (await VaultLayout.read(site)).openFetch();
  const stored = connection.getRefs().filter(({ name }) => name !== "HEAD");
  const wrong = differences(copy.refs, new Map(stored.map(({ name, objectId }) => [name, objectId])));
  if (copy.head !== null && connection.getRef("HEAD")?.target !== copy.head) wrong.push("HEAD");
  const [fault] = [...damage.map(({ message }) => message), ...wrong.map((name) => `${printable(name)} differs`)];
  if (fault === undefined) return;
  throw new MigrationError(
    "COPY_FAILED",
    `The copy at ${site.uri} did not pass its check (${fault}). Keep the source, and run this again to another place.`,
  );
}

function differences(left: ReadonlyMap<string, string>, right: ReadonlyMap<string, string>): string[] {
  return [...new Set([...left.keys(), ...right.keys()])].filter((name) => left.get(name) !== right.get(name));
}
