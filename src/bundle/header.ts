import { isObjectId, isValidRefName, type ObjectFormat } from "../git/names.js";
import { MIB } from "../support/bytes.js";
import { BundleError } from "../support/errors.js";
import { decodeText, encodeText, joinLines, printable } from "../support/text.js";
import type { SourceReader } from "./source.js";

export interface BundleHeader {
  readonly objectFormat: ObjectFormat;
  readonly prerequisites: ReadonlySet<string>;
  /** Ids by ref name. */
  readonly refs: ReadonlyMap<string, string>;
}

const SIGNATURES = ["# v2 git bundle\n", "# v3 git bundle\n"];
const SIGNATURE_BYTES = 16;
const MAX_LINE_BYTES = MIB;
const MAX_HEADER_BYTES = 512 * MIB;
const MAX_ENTRIES = 4_000_000;
/** A prerequisite may be listed again, but not for ever. */
const MAX_REPEATS = 10_000;
const NEWLINE = 0x0a;

export function formatHeader({ objectFormat, prerequisites, refs }: BundleHeader): Buffer {
  const opening = objectFormat === "sha1" ? ["# v2 git bundle"] : ["# v3 git bundle", `@object-format=${objectFormat}`];
  const refLines = [...refs.keys()].sort().map((name) => `${refs.get(name)} ${name}`);
  // git's grammar asks for a space and a comment after a prerequisite; the comment may be empty.
  return encodeText(joinLines([...opening, ...Array.from(prerequisites, (id) => `-${id} `), ...refLines, ""]));
}

/** Reads a header, and leaves `source` at the first byte of the pack. */
export async function readHeader(source: SourceReader, signal?: AbortSignal): Promise<BundleHeader> {
  const signature = (await source.peek(SIGNATURE_BYTES, signal)).toString("latin1", 0, SIGNATURE_BYTES);
  if (!SIGNATURES.includes(signature)) throw malformed("it does not begin as a git bundle does");
  const header = { objectFormat: "sha1" as ObjectFormat, prerequisites: new Set<string>(), refs: new Map() };
  let count = 0;
  const addLine = (line: string): void => {
    if (count === 1 && line.startsWith("@") && signature === SIGNATURES[1]) header.objectFormat = parseCapability(line);
    else if (line.startsWith("@")) throw unsupported(line);
    else if (count > 0) addEntry(header, line);
    const entries = header.prerequisites.size + header.refs.size;
    if (entries > MAX_ENTRIES || ++count > entries + MAX_REPEATS) throw malformed("its header does not end");
  };
  let pieces: Buffer[] = [];
  let [lineBytes, headerBytes] = [0, 0];
  for await (const chunk of source.rest(signal)) {
    let start = 0;
    for (let end = chunk.indexOf(NEWLINE); end >= 0; end = chunk.indexOf(NEWLINE, start)) {
      const last = chunk.subarray(start, end);
      const line = decodeText(pieces.length === 0 ? last : Buffer.concat([...pieces, last]));
      [pieces, lineBytes, start] = [[], 0, end + 1];
      if (line === "") {
        source.unread(chunk.subarray(start));
        return header;
      }
      addLine(line);
    }
    pieces.push(chunk.subarray(start));
    lineBytes += chunk.length - start;
    headerBytes += chunk.length;
    if (lineBytes > MAX_LINE_BYTES || headerBytes > MAX_HEADER_BYTES) throw malformed("its header does not end");
  }
  throw malformed("its header is cut short");
}

function parseCapability(line: string): ObjectFormat {
  if (line === "@object-format=sha1") return "sha1";
  if (line === "@object-format=sha256") return "sha256";
  throw unsupported(line);
}

function unsupported(line: string): BundleError {
  return malformed(`it needs the unsupported capability ${printable(line.slice(0, 80))}`);
}

function addEntry(
  header: { objectFormat: ObjectFormat; prerequisites: Set<string>; refs: Map<string, string> },
  line: string,
): void {
  const [, dash, id = "", name = ""] = /^(-?)([0-9a-f]+)(?: (.*))?$/s.exec(line) ?? [];
  if (!isObjectId(id, header.objectFormat) || !(dash || isValidRefName(name)))
    throw malformed("a line of its header is garbled");
  if (dash) header.prerequisites.add(id);
  else if (header.refs.has(name)) throw malformed(`it names ${printable(name.slice(0, 200))} twice`);
  else header.refs.set(name, id);
}

export function malformed(reason: string, cause?: unknown): BundleError {
  return new BundleError("BAD_BUNDLE", `The bundle cannot be read: ${reason}. Get a fresh copy of it.`, { cause });
}
