import { join } from "node:path";
import type { ByteSource } from "../../support/bytes.js";
import { joinLines, printable } from "../../support/text.js";
import type { Repository } from "../repository.js";
import { revisionInput, TRUE_HISTORY } from "./objects.js";

export interface PackRequest {
  readonly include: Iterable<string>;
  /** Objects that the reader has, with all that they reach. */
  readonly exclude?: Iterable<string>;
  /** Allows deltas against excluded objects. */
  readonly thin?: boolean;
  /** More flags for `git pack-objects`. */
  readonly flags?: readonly string[];
  /** Asks git for progress, and takes it. */
  readonly onProgress?: (text: string) => void;
}

// With bitmaps git would lean on any object in the excluded history, which a shallow reader lacks.
const THIN = ["--thin", "--no-use-bitmap-index"];

export function packObjects(repository: Repository, request: PackRequest): AsyncIterable<Buffer> {
  const { include, exclude, thin, flags = [], onProgress } = request;
  const args = ["pack-objects", "--stdout", "--revs", "--delta-base-offset", onProgress ? "--progress" : "--quiet"];
  const input = revisionInput(include, exclude);
  return repository.stream([...args, ...(thin ? THIN : []), ...flags], {
    input,
    env: TRUE_HISTORY,
    onStderr: onProgress,
  });
}

export interface IndexOptions {
  /** More flags for `git index-pack`. */
  readonly flags?: readonly string[];
  /** Fails unless every object that the pack's objects name is in it, or in the repository. */
  readonly checkLinks?: boolean;
  /** Hears what the checks that `flags` ask for dislike in an object, but let pass. */
  readonly onWarning?: (text: string) => void;
  /** Asks git for progress, and takes it. */
  readonly onProgress?: (text: string) => void;
}

/** Stores a pack, completing it if it is thin. git checks every object against its id. */
export async function indexPack(repository: Repository, pack: ByteSource, options: IndexOptions = {}): Promise<void> {
  const { flags = [], checkLinks, onProgress, onWarning } = options;
  const args = ["index-pack", "--stdin", "--fix-thin", ...flags];
  if (onProgress) args.push("--show-resolving-progress");
  if (checkLinks) args.push("--check-self-contained-and-connected");
  // That check ends with 1 when the links are sound but lead out of the pack.
  const accept = checkLinks ? [1] : [];
  const { stderr } = await repository.run(args, { input: pack, env: TRUE_HISTORY, onStderr: onProgress, accept });
  for (const [complaint] of stderr.matchAll(/object [0-9a-f]{40,64}: .*/g)) onWarning?.(printable(complaint));
}

/** Stores a pack of just these objects, without what they reach, and gives the path of its files less the ending. */
export async function packOnly(repository: Repository, ids: Iterable<string>): Promise<string> {
  const base = join(repository.objectDir, "pack", "pack");
  const args = ["-c", "pack.packSizeLimit=0", "pack-objects", "--quiet", "--window=0", base];
  return `${base}-${(await repository.run(args, { input: joinLines(ids), env: TRUE_HISTORY })).stdout.trim()}`;
}
