import { DEFAULT_EXPIRY_MS } from "../../layouts/vault/upkeep/gc.js";
import { readVault } from "../../layouts/vault/upkeep/open.js";
import { restoreHead, setHead, setProtection } from "../../layouts/vault/upkeep/refs.js";
import { DAY_MS } from "../../layouts/vault/upkeep/unlisted-parts.js";
import { withWorkspace } from "../../layouts/vault/upkeep/workspace.js";
import { Vault } from "../../layouts/vault/vault.js";
import { foreignHead } from "../../upkeep/compat-head.js";
import type { Call, CommandSpec, Report } from "./command.js";
import { openRemote, withSite } from "./remote.js";

export const head: CommandSpec = {
  name: "head",
  operands: "<remote> [branch]",
  summary: "show or set the branch that clones check out",
  description:
    "Show the remote's HEAD, or point it at a branch that exists there. It works on other tools' layouts too.",
  examples: ["head origin", "head origin main"],
  async run(call: Call): Promise<Report> {
    const [remote = "", branch] = call.operands;
    await using transport = await openRemote(remote, call);
    const site = await transport.openSite();
    const data = (await foreignHead(transport, site, branch)) ?? (await vaultHead(new Vault(site), branch));
    if (branch === undefined) return { data, lines: data.head === null ? [] : [data.head] };
    return { data, lines: [`HEAD is ${data.changed ? "now" : "already"} ${data.head}.`] };
  },
};

async function vaultHead(vault: Vault, branch: string | undefined): Promise<{ head: string | null; changed: boolean }> {
  if (branch === undefined) return { head: (await readVault(vault)).manifest.head, changed: false };
  const { ref, changed } = await setHead(vault, branch);
  return { head: ref, changed };
}

function changeProtection(call: Call, on: boolean): Promise<Report> {
  return withSite(call.operands[0] ?? "", call, async (site) => {
    const { ref, changed } = await setProtection(new Vault(site), call.operands[1] ?? "", on);
    const line = on
      ? `${ref} is ${changed ? "now" : "already"} protected: clients refuse to force or delete it.`
      : `${ref} is ${changed ? "no longer" : "not"} protected.`;
    return { data: { ref, protected: on, changed }, lines: [line] };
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
  run: (call: Call): Promise<Report> => changeProtection(call, true),
};

export const unprotect: CommandSpec = {
  name: "unprotect",
  operands: "<remote> <ref>",
  summary: "allow forcing and deleting a ref again",
  description: "Lift a ref's protection.",
  examples: ["unprotect origin main"],
  run: (call: Call): Promise<Report> => changeProtection(call, false),
};

export const heads: CommandSpec = {
  name: "heads",
  operands: "<remote>",
  summary: "list what force pushes and deletions displaced",
  description:
    "List the old values of forced and deleted refs, newest first. Each can be restored until gc expires it, by " +
    `default after ${DEFAULT_EXPIRY_MS / DAY_MS} days.`,
  examples: ["heads origin"],
  run: (call: Call): Promise<Report> =>
    withSite(call.operands[0] ?? "", call, async (site) => {
      const { displaced } = (await readVault(new Vault(site))).manifest;
      const found = displaced.toReversed().map(({ id, name, reason, time }) => {
        // Null for a time past the calendar's end.
        const date: string | null = new Date(time * 1000).toJSON();
        return { id, name, reason, time: date?.replace(".000", "") ?? null };
      });
      const lines = found.map(({ id, name, reason, time }) => `${id}  ${time}  ${reason.padEnd(7)}  ${name}`);
      return { data: { heads: found }, lines };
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
  run: (call: Call): Promise<Report> =>
    withSite(call.operands[0] ?? "", call, async (site) => {
      const vault = new Vault(site);
      const base = await readVault(vault);
      const result = await withWorkspace(site, base.manifest.objectFormat, ({ local }) =>
        restoreHead(vault, base, local, call.operands[1] ?? "", call.operands[2]),
      );
      const { ref, id, previous, changed } = result;
      const line = changed
        ? `Restored ${ref} to ${id}${previous ? `; it was ${previous}` : ""}. Fetch to get it.`
        : `${ref} is already ${id}.`;
      return { data: result, lines: [line] };
    }),
};
