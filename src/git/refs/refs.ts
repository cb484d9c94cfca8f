import { splitLines } from "../../support/text.js";
import type { Repository } from "../repository.js";

/** A ref's name and value. */
export interface Ref {
  /** The full name, or `HEAD`. A byte that is not valid UTF-8 appears as the lone surrogate 0xDC00 + byte. */
  readonly name: string;
  /** Its value, in hex. */
  readonly objectId: string;
  /** What an annotated tag ends in, where that is known. */
  readonly peeledObjectId?: string;
  /** The ref that a symbolic ref names. */
  readonly target?: string;
}

/** Every ref under `refs/`, unpeeled. */
export async function listRefs(repository: Repository): Promise<Ref[]> {
  const { stdout } = await repository.run(["for-each-ref", "--format=%(objectname) %(refname) %(symref)"]);
  return splitLines(stdout).map((line) => {
    const [objectId = "", name = "", target] = line.split(" ");
    return target ? { name, objectId, target } : { name, objectId };
  });
}

/** The full name of the branch that HEAD names, or null when it is detached. */
export async function readCurrentBranch(repository: Repository): Promise<string | null> {
  const { stdout } = await repository.run(["symbolic-ref", "--quiet", "HEAD"], { accept: [1] });
  return splitLines(stdout)[0] ?? null;
}

export async function readRefsByName(repository: Repository): Promise<Map<string, Ref>> {
  return new Map((await listRefs(repository)).map((ref) => [ref.name, ref]));
}

/** The full names of the branches that some work tree has checked out. */
export async function listCheckedOut(repository: Repository): Promise<Set<string>> {
  const lines = splitLines((await repository.run(["worktree", "list", "--porcelain"])).stdout);
  return new Set(lines.filter((line) => line.startsWith("branch ")).map((line) => line.slice("branch ".length)));
}
