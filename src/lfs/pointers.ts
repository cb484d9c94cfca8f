// The small blobs that Git LFS commits in place of files.
import { printable } from "../support/text.js";

/** Names one Git LFS file. */
export interface LfsPointer {
  /** The SHA-256 of its content. */
  readonly oid: string;
  readonly size: number;
  /** One of the paths that it has in the history, if that is known. */
  readonly path?: string;
}

const VERSION = "https://git-lfs.github.com/spec/v1";
const VERSIONS = [VERSION, "https://hawser.github.com/spec/v1", "http://git-media.io/v/2"];
const NAMES_SHOWN = 20;

export function isOid(text: unknown): text is string {
  return typeof text === "string" && /^[0-9a-f]{64}$/.test(text);
}

/** Accepts what git-lfs does, which is more than it writes. An empty file is never stored, so its pointer counts as none. */
export function parsePointer(text: string): LfsPointer | null {
  if (!text.includes("oid sha256:")) return null;
  const lines = text
    .trim()
    .split(/\r?\n/)
    .filter((line) => line !== "" && !line.startsWith("ext-"));
  const [, version = "", oid = "", size] =
    /^version (\S+)\noid sha256:([0-9a-f]{64})\nsize \+?(\d+)$/.exec(lines.join("\n")) ?? [];
  return VERSIONS.includes(version) && Number(size) > 0 ? { oid, size: Number(size) } : null;
}

export function formatPointer({ oid, size }: LfsPointer): string {
  return `version ${VERSION}\noid sha256:${oid}\nsize ${size}\n`;
}

export function describePointer({ oid, path }: LfsPointer): string {
  return path ? `${printable(path)} (${oid})` : oid;
}

/** The first few, each on a line of its own, for a message. */
export function listPointers(pointers: readonly LfsPointer[]): string {
  const rest = pointers.length > NAMES_SHOWN ? [`and ${pointers.length - NAMES_SHOWN} more`] : [];
  return [...pointers.slice(0, NAMES_SHOWN).map(describePointer), ...rest].map((line) => `\n  ${line}`).join("");
}
