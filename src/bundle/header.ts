import { isObjectId, isValidRefName, type ObjectFormat } from "../git/names.js";
import { PackhorseError } from "../support/errors.js";
import { decodeText, encodeText, joinLines, printable } from "../support/text.js";

/** A bundle is malformed, or builds on commits that the repository lacks. */
export class BundleError extends PackhorseError<"BAD_BUNDLE" | "MISSING_PREREQUISITES"> {}

export interface BundleHeader {
  readonly objectFormat: ObjectFormat;
  readonly prerequisites: ReadonlySet<string>;
  /** Ids by ref name. */
  readonly refs: ReadonlyMap<string, string>;
}

const SIGNATURES = ["# v2 git bundle", "# v3 git bundle"];
const MAX_LINE_BYTES = 1024 * 1024;
const MAX_LINES = 4_000_000;
const NEWLINE = 0x0a;

export function formatHeader({ objectFormat, prerequisites, refs }: BundleHeader): Buffer {
  const opening = objectFormat === "sha1" ? ["# v2 git bundle"] : ["# v3 git bundle", `@object-format=${objectFormat}`];
  const refLines = [...refs.keys()].sort().map((name) => `${refs.get(name)} ${name}`);
  // git's grammar asks for a space and a comment after a prerequisite; the comment may be empty.
  return encodeText(joinLines([...opening, ...Array.from(prerequisites, (id) => `-${id} `), ...refLines, ""]));
}

/** Reads a header off `chunks`, and returns it with the bytes of the pack that were read along. */
export async function readHeader(chunks: AsyncIterator<Buffer>): Promise<{ header: BundleHeader; rest: Buffer }> {
  const header = {
    objectFormat: "sha1" as ObjectFormat,
    prerequisites: new Set<string>(),
    refs: new Map<string, string>(),
  };
  let version: string | undefined;
  let rest: Buffer = Buffer.alloc(0);
  for (let count = 0; count < MAX_LINES; count++) {
    let end = rest.indexOf(NEWLINE);
    while (end < 0) {
      if (rest.length > MAX_LINE_BYTES) throw malformed("a line of its header does not end");
      const next = await chunks.next();
      if (next.done) throw malformed("its header is cut short");
      const searched = rest.length;
      rest = Buffer.concat([rest, next.value]);
      end = rest.indexOf(NEWLINE, searched);
    }
    const line = decodeText(rest.subarray(0, end));
    rest = rest.subarray(end + 1);
    if (version === undefined) {
      if (!SIGNATURES.includes(line)) throw malformed("it does not begin as a git bundle does");
      version = line;
    } else if (line === "") return { header, rest };
    else if (line.startsWith("@") && version === SIGNATURES[1]) header.objectFormat = parseCapability(line);
    else addEntry(header, line);
  }
  throw malformed("its header does not end");
}

function parseCapability(line: string): ObjectFormat {
  if (line === "@object-format=sha1") return "sha1";
  if (line === "@object-format=sha256") return "sha256";
  throw malformed(`it needs the unsupported capability ${printable(line.slice(0, 80))}`);
}

function addEntry(
  header: { objectFormat: ObjectFormat; prerequisites: Set<string>; refs: Map<string, string> },
  line: string,
): void {
  const [, dash, id = "", name = ""] = /^(-?)([0-9a-f]+)(?: (.*))?$/s.exec(line) ?? [];
  if (!isObjectId(id, header.objectFormat) || !(dash || isValidRefName(name)))
    throw malformed("a line of its header is garbled");
  if (dash) header.prerequisites.add(id);
  else if (header.refs.has(name)) throw malformed(`it names ${printable(name)} twice`);
  else header.refs.set(name, id);
}

function malformed(reason: string): BundleError {
  return new BundleError("BAD_BUNDLE", `The bundle cannot be read: ${reason}. Get a fresh copy of it.`);
}
