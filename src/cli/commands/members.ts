import type { PublicKey } from "../../crypto/keys/public-key.js";
import { type Site, warn } from "../../layouts/shared/context.js";
import type { Manifest } from "../../layouts/vault/manifest/manifest.js";
import {
  addMembers,
  currentRosterHash,
  describeMember,
  listMembers,
  type Member,
  removeMember,
  requireMembers,
} from "../../layouts/vault/upkeep/members.js";
import { readVault } from "../../layouts/vault/upkeep/open.js";
import { Vault } from "../../layouts/vault/vault.js";
import { shellWord } from "../../support/text.js";
import type { Settings } from "../../transport/remote/settings.js";
import type { Call, CommandSpec, Report } from "./command.js";
import { readKeyOperand } from "./key-operand.js";
import { gitUrlOf, withSite } from "./remote.js";

export const membersList: CommandSpec = {
  name: "members list",
  operands: "<remote>",
  summary: "show the members' keys",
  description: "Show each member's key, and a clone command that accepts only this vault.",
  examples: ["members list origin"],
  run: (call: Call): Promise<Report> =>
    withSite(call.operands[0] ?? "", call, async (site) => {
      const { manifest } = await readVault(new Vault(site));
      requireMembers(site, manifest);
      const members = await listMembers(manifest);
      const invitation = await invitationTo(site, manifest);
      return {
        data: { members, ...invitation },
        lines: [...members.map(memberLine), "", "Members clone with:", `  ${invitation.clone}`],
      };
    }),
};

const OUTCOMES = { added: "Added", refreshed: "Refreshed", unchanged: "Already a member:" };

export const membersAdd: CommandSpec = {
  name: "members add",
  operands: "<remote> <key...>",
  summary: "let a key read and push, or refresh a member's key",
  description:
    "Add members, who can then read all history and push. A key is a fingerprint, an address whose key you vouch " +
    "for, a key file, or - for standard input. Adding a member again brings in new subkeys and expiry dates. Only " +
    "the manifest is uploaded.",
  examples: ["members add origin member.asc", "members add origin member@example.com"],
  run: (call: Call): Promise<Report> =>
    withSite(call.operands[0] ?? "", call, async (site) => {
      const keys: PublicKey[] = [];
      for (const operand of call.operands.slice(1)) keys.push(...(await readKeyOperand(site, operand)));
      const { manifest, admissions } = await addMembers(new Vault(site), keys);
      const members = [];
      for (const { key, outcome } of admissions) {
        members.push({ ...(await describeMember(key)), outcome });
        if (!(await key.canSign())) warn(site, `The key ${key} cannot sign, so it can read but not push.`);
      }
      const invitation = await invitationTo(site, manifest);
      return {
        data: { members, ...invitation },
        lines: [
          ...admissions.map(({ key, outcome }) => `${OUTCOMES[outcome]} ${key}`),
          "Send this command by a channel that you both trust; it accepts only this vault:",
          `  ${invitation.clone}`,
        ],
      };
    }),
};

export const membersRemove: CommandSpec = {
  name: "members remove",
  operands: "<remote> <key>",
  summary: "shut a member out of what comes later",
  description:
    "Remove the member with this fingerprint or address. They cannot read later pushes, and what they sign is " +
    "refused. They keep what they had.",
  examples: ["members remove origin member@example.com"],
  run: (call: Call): Promise<Report> =>
    withSite(call.operands[0] ?? "", call, async (site) => {
      const { manifest, removed } = await removeMember(new Vault(site), call.operands[1] ?? "");
      const invitation = await invitationTo(site, manifest);
      return {
        data: { removed: await describeMember(removed), ...invitation },
        lines: [
          `Removed ${removed}`,
          "They cannot read what is pushed from now on. They keep what they had: all history up to now.",
          "Take away their access to the store too, and have every member fetch. New clones should use:",
          `  ${invitation.clone}`,
        ],
      };
    }),
};

export function memberLine({ fingerprint, userIds, problem }: Member): string {
  return `${fingerprint}  ${userIds.join(", ")}${problem ? `  (${problem})` : ""}`;
}

async function invitationTo(site: Site, manifest: Manifest): Promise<{ roster: string | null; clone: string }> {
  const { uri } = site;
  const roster = currentRosterHash(manifest);
  const settings = Object.entries({ trust: roster ?? undefined, ...(uri.scheme === "s3" && (await locateS3(site))) });
  // Under packhorse.*, the hash would make the clone refuse every other vault, such as its own backup.
  const options = settings.flatMap(([key, value]) =>
    value === undefined ? [] : ["-c", `remote.origin.${key}=${value}`],
  );
  // An AWS profile's name means nothing on another machine.
  const url = gitUrlOf(uri.scheme === "s3" ? uri.with({ user: null }) : uri);
  // -o overrides clone.defaultRemoteName, under which the settings would not apply.
  return { roster, clone: `git clone -o origin ${[...options, url].map(shellWord).join(" ")}` };
}

/** Where the store is, even if that comes from the environment or a profile, which a newcomer does not have. */
async function locateS3(site: Site): Promise<Pick<Settings, "endpoint" | "region" | "pathStyle">> {
  const { resolveConnection } = await import("../../protocols/s3/connection.js");
  const { endpoint, region } = await resolveConnection(site, site.uri.user);
  return { endpoint: endpoint?.replace(/\/\/[^/]*@/, "//"), region, pathStyle: site.settings.pathStyle };
}
