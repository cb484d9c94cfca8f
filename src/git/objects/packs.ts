import { join } from "node:path";
import type { ByteSource } from "../../support/bytes.js";
import { joinLines, printable } from "../../support/text.js";
import type { Repository } from "../repository.js";
import type { GitOptions } from "../run.js";
import { revisionInput, TRUE_HISTORY } from "./objects.js";

interface PackRequest {
  readonly include: Iterable<string>;
  /** Objects that the reader has, with all that they reach. */
  readonly exclude?: Iterable<string>;
  /** Commits to take as if they had no parents. */
  readonly shallow?: readonly string[];
  /** Allows deltas against excluded objects. */
  readonly thin?: boolean;
  /** More flags for `git pack-objects`. */
  readonly flags?: readonly string[];
  /** Asks git for progress, and takes it. */
  readonly onProgress?: (text: string) => void;
}

// With bitmaps git would lean on any object in the excluded history, which a shallow reader lacks.
const THIN = ["--thin", "--no-use-bitmap-index"];
const ONE_PACK = ["-c", "pack.packSizeLimit=0"];

export function packObjects(repository: Repository, request: PackRequest): AsyncIterable<Buffer> {
  const [args, options] = packCommand(request);
  return repository.stream([...args, "--stdout"], options);
}

/** Stores a pack, with its index, in another repository on the same disk. git hashes no object on this way. */
export async function packInto(target: Repository, source: Repository, request: PackRequest): Promise<void> {
  const [args, options] = packCommand(request);
  await source.run([...ONE_PACK, ...args, packPrefixOf(target)], options);
}

function packCommand(request: PackRequest): [string[], GitOptions] {
  const { include, exclude, shallow = [], thin, flags = [], onProgress } = request;
  const args = ["pack-objects", "--revs", "--delta-base-offset", onProgress ? "--progress" : "--quiet"];
  if (thin) args.push(...THIN);
  // No excluded commit is a parent then, and only this makes git lean on their trees.
  if (thin && shallow.length > 0) args.push("--shallow");
  const input = joinLines(shallow.map((id) => `--shallow ${id}`)) + revisionInput(include, exclude);
  return [[...args, ...flags], { input, env: TRUE_HISTORY, onStderr: onProgress }];
}

/** How the paths of a repository's packs begin. A dash and the pack's checksum follow. */
export function packPrefixOf(repository: Repository): string {
  return join(repository.objectDir, "pack", "pack");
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
  const base = packPrefixOf(repository);
  const args = [...ONE_PACK, "pack-objects", "--quiet", "--window=0", base];
  return `${base}-${(await repository.run(args, { input: joinLines(ids), env: TRUE_HISTORY })).stdout.trim()}`;
}
