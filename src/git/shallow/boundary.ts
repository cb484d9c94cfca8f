// The rules for cutting history differ between versions of git, so `git upload-pack` is asked, as a fetch would ask it.
import { hasCode, messageOf, UsageError } from "../../support/errors.js";
import { LOCAL_ONLY, readParents } from "../objects/objects.js";
import type { Repository } from "../repository.js";
import { createTemporaryGitDir } from "../temporary/git-dir.js";

/** What git passes as the depth for `--unshallow`. */
export const FULL_DEPTH = 0x7fffffff;

export interface Deepening {
  /** Commits to keep from each tip, or with `relative` from the present cut. */
  readonly depth?: number;
  readonly relative?: boolean;
  /** Anything that `git rev-list --since` takes. */
  readonly since?: string;
  /** Ids whose history is cut off. */
  readonly exclude?: readonly string[];
}

interface BoundaryRequest extends Deepening {
  readonly want: readonly string[];
  /** The values of the remote's refs, as far as they matter. */
  readonly tips: readonly string[];
  /** The commits of the present cut that the remote has. */
  readonly shallow: readonly string[];
}

interface BoundaryChange {
  /** Commits at which history is newly cut. */
  readonly shallow: readonly string[];
  /** Commits at which it is cut no longer. */
  readonly unshallow: readonly string[];
  /** The parents of those: they must be fetched too. */
  readonly uncovered: readonly string[];
}

/** @param full a view of the repository that has the whole history of every id in the request; depth 1 needs none */
export async function computeBoundary(full: Repository, request: BoundaryRequest): Promise<BoundaryChange> {
  const { want, tips, shallow, depth, relative, since, exclude = [] } = request;
  const excluded = exclude.map((id) => [`refs/excluded/${id}`, id] as const);
  const refs = new Map([...excluded, ...tips.map((id) => [`refs/tips/${id}`, id] as const)]);
  const lines = [
    ...want.map((id, index) => `want ${id}${relative && index === 0 ? " deepen-relative" : ""}`),
    ...shallow.map((id) => `shallow ${id}`),
    ...(depth === undefined ? [] : [`deepen ${depth}`]),
    ...(since === undefined ? [] : [`deepen-since ${await toTimestamp(full, since)}`]),
    ...excluded.map(([name]) => `deepen-not ${name}`),
  ];
  await using server = await createTemporaryGitDir(full, { refs, ownConfig: true });
  // The folder is ours, even on a disk that shows another owner.
  const settings = ["-c", "uploadpack.allowAnySHA1InWant=true", "-c", "safe.directory=*"];
  // In version 0 of the protocol, a stateless server sends the boundary and ends, without making a pack.
  const env = { ...server.env, ...LOCAL_ONLY, GIT_NAMESPACE: undefined, GIT_PROTOCOL: undefined, LC_ALL: "C" };
  const input = `${lines.map(toPacket).join("")}0000`;
  const { stdout } = await full
    .run([...settings, "upload-pack", "--stateless-rpc", "--strict", server.path], { input, env })
    .catch((cause: unknown) => {
      if (!hasCode(cause, "GIT_FAILED") || !messageOf(cause).includes("no commits selected")) throw cause;
      throw new UsageError("INVALID_ARGUMENT", "No commits are selected for the shallow request. Widen it.", { cause });
    });
  const answers = fromPackets(stdout).map((line) => line.trim().split(" "));
  const idsAfter = (word: string): string[] => answers.filter(([first]) => first === word).map(([, id = ""]) => id);
  const unshallow = idsAfter("unshallow");
  return { shallow: idsAfter("shallow"), unshallow, uncovered: await readParents(full, unshallow) };
}

async function toTimestamp(repository: Repository, date: string): Promise<string> {
  return (await repository.run(["rev-parse", `--since=${date}`])).stdout.replace("--max-age=", "").trim();
}

function toPacket(line: string): string {
  return `${(line.length + 5).toString(16).padStart(4, "0")}${line}\n`;
}

/** The lines up to the first flush packet. */
function fromPackets(text: string): string[] {
  const lines: string[] = [];
  for (let at = 0; ; ) {
    const length = Number.parseInt(text.slice(at, at + 4), 16);
    if (!length) return lines;
    lines.push(text.slice(at + 4, at + length));
    at += length;
  }
}
