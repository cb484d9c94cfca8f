import type { CommandSpec } from "./command.js";
import { onRemote } from "./remote.js";

export const head: CommandSpec = {
  name: "head",
  operands: "<remote> [branch]",
  summary: "show or set the branch that clones check out",
  description:
    "Show the remote's HEAD, or point it at a branch that exists there. It works on other tools' layouts too.",
  examples: ["head origin", "head origin main"],
  run: onRemote(async (upkeep, call) => {
    const branch = call.operands[1];
    const data = await upkeep.head(branch);
    if (branch === undefined) return { data, lines: data.head === null ? [] : [data.head] };
    return { data, lines: [`HEAD is ${data.changed ? "now" : "already"} ${data.head}.`] };
  }),
};

function changeProtection(on: boolean): CommandSpec["run"] {
  return onRemote(async (upkeep, call) => {
    const data = await upkeep[on ? "protect" : "unprotect"](call.operands[1] ?? "");
    const { ref, changed } = data;
    const line = on
      ? `${ref} is ${changed ? "now" : "already"} protected: clients refuse to force or delete it.`
      : `${ref} is ${changed ? "no longer" : "not"} protected.`;
    return { data, lines: [line] };
  });
}

export const protect: CommandSpec = {
  name: "protect",
  operands: "<remote> <ref>",
  summary: "forbid forcing or deleting a ref",
  description:
    "Let a ref only move forward. Clients enforce this, not the store: it stops accidents, and any member can " +
    "lift it.",
  examples: ["protect origin main", "protect origin refs/tags/v1.0"],
  run: changeProtection(true),
};

export const unprotect: CommandSpec = {
  name: "unprotect",
  operands: "<remote> <ref>",
  summary: "allow forcing and deleting a ref again",
  description: "Lift a ref's protection.",
  examples: ["unprotect origin main"],
  run: changeProtection(false),
};

export const heads: CommandSpec = {
  name: "heads",
  operands: "<remote>",
  summary: "list what force pushes and deletions displaced",
  description:
    "List the old values of forced and deleted refs, newest first. Each can be restored until gc expires it, by " +
    "default after 30 days.",
  examples: ["heads origin"],
  run: onRemote(async (upkeep) => {
    const data = await upkeep.heads();
    const lines = data.heads.map(({ id, name, reason, time }) => `${id}  ${time}  ${reason.padEnd(7)}  ${name}`);
    return { data, lines };
  }),
};

export const restore: CommandSpec = {
  name: "restore",
  operands: "<remote> <id> [ref]",
  summary: "undo a force push or a deletion",
  description:
    "Point a ref at a displaced head, named by the start of its id; by default the ref that it was displaced " +
    "from. The ref's present value becomes a displaced head in turn. It works from any clone or none.",
  examples: ["restore origin 4f2a9c1", "restore origin 4f2a9c1 rescued"],
  run: onRemote(async (upkeep, call) => {
    const result = await upkeep.restore(call.operands[1] ?? "", call.operands[2]);
    const { ref, id, previous, changed } = result;
    const line = changed
      ? `Restored ${ref} to ${id}${previous ? `; it was ${previous}` : ""}. Fetch to get it.`
      : `${ref} is already ${id}.`;
    return { data: result, lines: [line] };
  }),
};
