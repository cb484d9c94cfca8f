import type { AddMembersResult, Member, MemberKey } from "../../../index.js";
import { UsageError } from "../../../support/errors.js";
import { type CommandSpec, PASSPHRASE_HINT } from "../command.js";
import { onRemote } from "../remote.js";
import { readKeyOperand } from "./key-operand.js";
import { NewPassphrasePrompt } from "./new-passphrase.js";

export const membersList: CommandSpec = {
  name: "members list",
  operands: "<remote>",
  summary: "show the members' keys",
  description: "Show each member's key, and a clone command that accepts only this vault.",
  examples: ["members list origin"],
  run: onRemote(async (upkeep) => {
    const data = await upkeep.listMembers();
    return { data, lines: [...data.members.map(memberLine), "", "Members clone with:", `  ${data.clone}`] };
  }),
};

const OUTCOMES = { added: "Added", refreshed: "Refreshed", unchanged: "Already a member:" };

export const membersAdd: CommandSpec = {
  name: "members add",
  operands: "<remote> [key...]",
  summary: "let a key or a passphrase read and push, or refresh a member's key",
  description:
    "Add members, who can then read all history and push. A key is a fingerprint, an address whose key you vouch " +
    "for, a key file, or - for standard input. Adding a member again brings in new subkeys and expiry dates. Only " +
    "the manifest is uploaded.",
  options: {
    "--passphrase": "add a new passphrase in place of a key: ask for it, or take it from PACKHORSE_NEW_PASSPHRASE",
  },
  examples: [
    "members add origin member.asc",
    "members add origin member@example.com",
    "members add origin --passphrase",
  ],
  run: onRemote(async (upkeep, call) => {
    if (call.operands.length > 1 === (call.options.passphrase === true))
      throw new UsageError("INVALID_ARGUMENT", `Give either keys or --passphrase. ${PASSPHRASE_HINT}`);
    if (call.options.passphrase) {
      const data = await upkeep.addPassphrase(new NewPassphrasePrompt(upkeep, call).read);
      const advice =
        "The passphrase and the URL are enough to clone. Keep it in a password manager: nobody can reset it.";
      return { data, lines: [...describeOutcomes(data), advice] };
    }
    const keys: MemberKey[] = [];
    for (const operand of call.operands.slice(1)) keys.push(await readKeyOperand(operand));
    const data = await upkeep.addMembers(keys);
    return {
      data,
      lines: [
        ...describeOutcomes(data),
        "Send this command by a channel that you both trust; it accepts only this vault:",
        `  ${data.clone}`,
      ],
    };
  }),
};

export const membersRemove: CommandSpec = {
  name: "members remove",
  operands: "<remote> <key>",
  summary: "shut a member out of what comes later",
  description:
    "Remove the member with this fingerprint or address, or with the word passphrase the vault's only passphrase. " +
    "They cannot read later pushes, and what they sign is refused. They keep what they had.",
  examples: ["members remove origin member@example.com", "members remove origin passphrase"],
  run: onRemote(async (upkeep, call) => {
    const data = await upkeep.removeMember(call.operands[1] ?? "");
    return {
      data,
      lines: [
        `Removed ${nameOf(data.removed)}`,
        "They cannot read what is pushed from now on. They keep what they had: all history up to now.",
        "Take away their access to the store too, and have every member fetch. New clones should use:",
        `  ${data.clone}`,
      ],
    };
  }),
};

function describeOutcomes({ members }: AddMembersResult): string[] {
  return members.map((member) => `${OUTCOMES[member.outcome]} ${nameOf(member)}`);
}

export function memberLine({ fingerprint, userIds, problem }: Member): string {
  return `${fingerprint}  ${userIds.join(", ")}${problem ? `  (${problem})` : ""}`;
}

function nameOf({ fingerprint, userIds: [name] }: Member): string {
  return name === undefined ? fingerprint : `${fingerprint} (${name})`;
}
