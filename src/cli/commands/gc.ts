import type { GcOptions, GcResult } from "../../index.js";
import { UsageError } from "../../support/errors.js";
import { count, formatBytes } from "../../support/text.js";
import { type Call, type CommandSpec, describeCaches, describeLfs, type Report } from "./command.js";
import { onRemote, quoteRemote } from "./remote.js";

export const gc: CommandSpec = {
  name: "gc",
  operands: "<remote>",
  summary: "repack a vault and delete what it no longer needs",
  description:
    "Expire old displaced heads, rewrite the vault as one bundle, read that back, and only then delete the old " +
    "parts, and the LFS files that no kept history reaches. It is safe beside pushes and clones, and works from any clone or none. It deletes nothing while a sync " +
    "service's conflicted copy of the manifest may hold pushes that the vault lacks.",
  options: {
    "--expire <when>":
      'keep displaced heads and unused LFS files for this many days (default: 30), or "never" expire them; "now" drops them all, and unfinished uploads too',
  },
  examples: ["gc origin", "gc origin --expire=90", "gc s3://bucket/project --expire=now"],
  run(call: Call): Promise<Report> {
    const expire = parseExpiry(call.options.expire);
    return onRemote(async (upkeep) => {
      const data = await upkeep.gc({ expire });
      return { data, lines: describe(data, quoteRemote(upkeep)) };
    })(call);
  },
};

export function parseExpiry(text: string | boolean | undefined): GcOptions["expire"] {
  if (text === undefined || text === "now" || text === "never") return text;
  const days = /^(\d+)(?:d|[. ]?days?(?:[. ]ago)?)?$/.exec(String(text))?.[1];
  if (days !== undefined) return Number(days);
  throw new UsageError("INVALID_ARGUMENT", '--expire takes a number of days, "now" or "never".');
}

function describe(result: GcResult, remote: string): string[] {
  const { changed, rewritten, before, after, lfs, expired, deleted, spared, racingBundles, conflicts } = result;
  const { historyDropped, caches } = result;
  const isHeldUp = conflicts.length > 0;
  const freed = {
    files: lfs ? lfs.before.files - lfs.after.files : 0,
    bytes: lfs ? lfs.before.bytes - lfs.after.bytes : 0,
  };
  const bundles = (side: GcResult["after"]): string => `${count(side.bundles, "bundle")} (${formatBytes(side.bytes)})`;
  const parts = (some: GcResult["deleted"]): string => `${count(some.parts, "part")} (${formatBytes(some.bytes)})`;
  return [
    !changed && !isHeldUp && !deleted.lockedKeys && `Nothing to collect: the vault is ${bundles(after)}.`,
    expired.length > 0 && `Expired ${count(expired.length, "displaced head")}.`,
    rewritten && `Rewrote ${bundles(before)} as ${bundles(after)}.`,
    freed.files > 0 && `Dropped ${describeLfs(freed)} that no kept history reaches.`,
    changed && caches !== undefined && `For faster clones, the vault has ${describeCaches(caches)}.`,
    deleted.parts > 0 && `Deleted ${parts(deleted)}.`,
    deleted.lockedKeys !== undefined && `Deleted ${count(deleted.lockedKeys, "locked key")} that no member has now.`,
    spared.parts > 0 &&
      !isHeldUp &&
      `Left ${parts(spared)} that a push may still be using; ${historyDropped === undefined ? "a gc a day from now" : "a gc after the next push"} deletes them.`,
    historyDropped === true && "The store keeps no earlier state, and frees the space at its own next clean-up.",
    racingBundles > 0 && `Kept ${count(racingBundles, "bundle")} that others wrote meanwhile, with all that they need.`,
    ...conflicts.map(
      (file) => `"${file}" is a conflicted copy of the manifest, and may hold pushes that the vault lacks.`,
    ),
    isHeldUp && `Nothing was deleted. For the way to recover them, run: git packhorse verify ${remote}`,
  ].filter((line) => line !== false);
}
