import { join } from "node:path";
import { inspectObjects } from "../../git/objects/objects.js";
import type { Repository } from "../../git/repository.js";
import { replaceFile } from "../../support/files.js";
import { encodeText, joinLines } from "../../support/text.js";
import type { URIish } from "../remote/uri.js";
import type { FetchItem } from "./plan.js";

const KINDS = [
  ["refs/heads/", "branch "],
  ["refs/tags/", "tag "],
  ["refs/remotes/", "remote-tracking branch "],
  ["", ""],
] as const;

/** Writes FETCH_HEAD as git does: what `git merge FETCH_HEAD` should take comes first. */
export async function writeFetchHead(
  local: Repository,
  uri: URIish,
  items: readonly FetchItem[],
  forMerge: ReadonlySet<FetchItem>,
): Promise<void> {
  const objects = await inspectObjects(
    local,
    Array.from(forMerge, ({ ref }) => ref.objectId),
  );
  const merges = (item: FetchItem): boolean =>
    forMerge.has(item) && objects.get(item.ref.objectId)?.peeledType === "commit";
  // The user goes too: it is often a token.
  const url = String(uri.with({ user: null }))
    .replace(/\/+$/, "")
    .replace(/(?<=..)\.git$/, "")
    .replaceAll("\n", "\\n");
  const lineOf = ({ ref }: FetchItem, mark: string): string => `${ref.objectId}\t${mark}\t${describe(ref.name)}${url}`;
  const lines = [
    ...items.filter(merges).map((item) => lineOf(item, "")),
    ...items.filter((item) => !merges(item)).map((item) => lineOf(item, "not-for-merge")),
  ];
  await replaceFile(join(local.gitDir, "FETCH_HEAD"), encodeText(joinLines(lines)));
}

function describe(name: string): string {
  const [prefix = "", kind] = KINDS.find(([start]) => name.startsWith(start)) ?? [];
  return name === "HEAD" ? "" : `${kind}'${name.slice(prefix.length)}' of `;
}
