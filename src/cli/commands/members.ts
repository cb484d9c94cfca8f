import type { Member, MemberKey } from "../../index.js";
import type { CommandSpec } from "./command.js";
import { readKeyOperand } from "./key-operand.js";
import { onRemote } from "./remote.js";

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
  operands: "<remote> <key...>",
  summary: "let a key read and push, or refresh a member's key",
  description:
    "Add members, who can then read all history and push. A key is a fingerprint, an address whose key you vouch " +
    "for, a key file, or - for standard input. Adding a member again brings in new subkeys and expiry dates. Only " +
    "the manifest is uploaded.",
  examples: ["members add origin member.asc", "members add origin member@example.com"],
  run: onRemote(async (upkeep, call) => {
    const keys: MemberKey[] = [];
    for (const operand of call.operands.slice(1)) keys.push(await readKeyOperand(operand));
    const data = await upkeep.addMembers(keys);
    return {
      data,
      lines: [
        ...data.members.map((member) => `${OUTCOMES[member.outcome]} ${nameOf(member)}`),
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
    "Remove the member with this fingerprint or address. They cannot read later pushes, and what they sign is " +
    "refused. They keep what they had.",
  examples: ["members remove origin member@example.com"],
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

export function memberLine({ fingerprint, userIds, problem }: Member): string {
  return `${fingerprint}  ${userIds.join(", ")}${problem ? `  (${problem})` : ""}`;
}

function nameOf({ fingerprint, userIds: [name] }: Member): string {
  return name === undefined ? fingerprint : `${fingerprint} (${name})`;
}
