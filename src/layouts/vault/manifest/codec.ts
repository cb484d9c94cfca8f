import * as z from "zod/mini";
import { isFullRefName, isObjectId } from "../../../git/names.js";
import { MIB } from "../../../support/bytes.js";
import { UsageError } from "../../../support/errors.js";
import { decodeText, encodeText, printable } from "../../../support/text.js";
import { MANIFEST_LIMIT, manifestTooLarge } from "../stored-manifest.js";
import { findPassedLimit, type JsonLimits } from "./json-limits.js";
import {
  bundlesOf,
  damagedManifest,
  type Manifest,
  requireFeatures,
  snapshotsOf,
  tooNew,
  type VaultRef,
} from "./manifest.js";

const LABEL_STEM = "packhorse manifest ";
const LABEL = `${LABEL_STEM}1\n`;
const NEWLINE = 0x0a;

export const MAX_PART_BYTES: number = 64 * MIB;
// JSON is parsed before its signature can be checked, and a small text can take a great deal of memory.
const JSON_LIMITS: JsonLimits = { entries: 2_000_000, values: 6_000_000, depth: 32, shapes: 20_000 };
const LIMIT_UNITS = { entries: "entries", values: "values", depth: "levels of nesting", shapes: "field names" };

/** Unlike `z.array`, it stops at the first bad item, and copies nothing. */
const listOf = <T>(item: z.ZodMiniType<T>): z.ZodMiniType<T[]> =>
  z.custom<T[]>((list) => Array.isArray(list) && list.every((value) => item.safeParse(value).success));
const hex = (digits: number): z.ZodMiniString => z.string().check(z.regex(new RegExp(`^[0-9a-f]{${digits}}$`)));
const count = z.int().check(z.gte(0));
const strings = listOf(z.string());
const refFields = { name: z.string(), id: z.string(), peeled: z.optional(z.string()) };
export const fileFields = {
  id: hex(32),
  sequence: count,
  key: z.optional(hex(64)),
  parts: listOf(z.looseObject({ size: count.check(z.lte(MAX_PART_BYTES)), sha256: hex(64) })),
};
const packFields = {
  ...fileFields,
  tips: strings,
  prerequisites: strings,
  treeSize: z.optional(z.looseObject({ commit: z.string(), bytes: count })),
};
const bundleFields = {
  ...packFields,
  kind: z.literal("bundle"),
  inner: z.optional(strings),
  snapshots: z.optional(listOf(z.looseObject({ ...packFields, kind: z.literal("snapshot") }))),
  packIndex: z.optional(z.looseObject({ ...fileFields, kind: z.literal("pack-index") })),
};
const preambleSchema = z.looseObject({
  version: z.literal(1),
  features: z.looseObject({ read: strings, write: strings, collect: strings }),
});
const manifestSchema = z.extend(preambleSchema, {
  vault: hex(32),
  sequence: count,
  floor: count,
  objectFormat: z.enum(["sha1", "sha256"]),
  head: z.nullable(z.string()),
  refs: listOf(z.looseObject(refFields)),
  protected: strings,
  displaced: listOf(z.looseObject({ ...refFields, reason: z.string(), time: count })),
  commits: listOf(hex(32)).check(z.refine((ids) => ids.length > 0)),
  rosters: listOf(z.looseObject({ text: z.string(), signature: z.string() })),
  keys: z.record(hex(64), z.string()),
  files: listOf(
    z.union([
      z.looseObject(bundleFields),
      z.looseObject({ ...fileFields, kind: z.string().check(z.regex(/^(?!bundle$)[a-z][a-z0-9-]*$/)) }),
    ]),
  ),
});

/** A manifest's plaintext, taken apart. */
export interface ManifestText {
  readonly manifest: Manifest;
  /** The label and the JSON line: the bytes that are signed. */
  readonly signed: Buffer;
  /** Armored; empty in a plaintext vault. */
  readonly signature: string;
}

/** Whether bytes begin, as far as they go, as a manifest's plaintext does. */
export function startsLikeManifest(bytes: Buffer): boolean {
  return LABEL_STEM.startsWith(bytes.toString("latin1", 0, LABEL_STEM.length));
}

/** The bytes to sign. It refuses what {@link decodeManifest} would, so that nobody commits a manifest that cannot be read. */
export function encodeManifest(manifest: Manifest): Buffer {
  const fault = findFaultInIds(manifest);
  if (fault) throw new UsageError("INVALID_ARGUMENT", `The new manifest was not stored, since ${fault}.`);
  const bytes = Buffer.from(`${LABEL}${JSON.stringify(mapNames(manifest, escapeName))}\n`);
  if (bytes.length > MANIFEST_LIMIT.maxBytes - MIB) throw MANIFEST_LIMIT.tooLarge();
  checkCost(bytes);
  return bytes;
}

export function decodeManifest(payload: Buffer): ManifestText {
  const opening = payload.toString("latin1", 0, 32);
  if (!opening.startsWith(LABEL)) {
    const version = /^packhorse manifest (\d+)\n/.exec(opening)?.[1];
    throw version ? tooNew(`This vault needs format version ${version}`) : damagedManifest("its label is missing");
  }
  const end = payload.indexOf(NEWLINE, LABEL.length) + 1;
  if (end === 0) throw damagedManifest("it is cut short");
  const signed = payload.subarray(0, end);
  checkCost(signed);
  const json = parseJson(payload.toString("utf8", LABEL.length, end));
  // Features come first: one of them may change the shape of the rest.
  requireFeatures(check(preambleSchema, json), "read");
  const manifest = mapNames(check(manifestSchema, json), unescapeName);
  const fault = findFaultInIds(manifest);
  if (fault) throw damagedManifest(fault);
  return { manifest, signed, signature: payload.toString("latin1", end) };
}

function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    // The parser's own message quotes the text, which holds keys.
    throw damagedManifest("it is not JSON");
  }
}

function check<T>(schema: z.ZodMiniType<T>, json: unknown): T {
  const result = schema.safeParse(json);
  if (result.success) return result.data;
  throw damagedManifest(
    `its field "${printable(result.error.issues[0]?.path.join(".") ?? "").slice(0, 80)}" is malformed`,
  );
}

function checkCost(signed: Buffer): void {
  const passed = findPassedLimit(signed, JSON_LIMITS);
  if (passed) throw manifestTooLarge(`${JSON_LIMITS[passed].toLocaleString("en")} ${LIMIT_UNITS[passed]}`);
}

function findFaultInIds(manifest: Manifest): string | null {
  const isId = (id: string): boolean => isObjectId(id, manifest.objectFormat);
  const hasIds = ({ id, peeled }: VaultRef): boolean => isId(id) && (peeled === undefined || isId(peeled));
  const bundles = bundlesOf(manifest);
  const sound =
    manifest.refs.every(hasIds) &&
    manifest.displaced.every(hasIds) &&
    bundles.every(({ inner = [] }) => inner.every(isId)) &&
    [...bundles, ...snapshotsOf(bundles)].every(
      ({ tips, prerequisites, treeSize }) =>
        tips.every(isId) && prerequisites.every(isId) && (!treeSize || isId(treeSize.commit)),
    );
  if (!sound) return "an object id is malformed";
  return new Set(manifest.refs.map((ref) => ref.name)).size < manifest.refs.length ? "it lists a ref twice" : null;
}

function mapNames(manifest: Manifest, convert: (name: string) => string): Manifest {
  const rename = <T extends VaultRef>(ref: T): T => {
    const name = convert(ref.name);
    return name === ref.name ? ref : { ...ref, name };
  };
  return {
    ...manifest,
    head: manifest.head === null ? null : convert(manifest.head),
    refs: manifest.refs.map(rename),
    protected: manifest.protected.map(convert),
    displaced: manifest.displaced.map(rename),
  };
}

function escapeName(name: string): string {
  return name.replace(/[^\w./-]+/g, (run) => encodeText(run).toString("hex").toUpperCase().replace(/../g, "%$&"));
}

function unescapeName(stored: string): string {
  const name = stored.replace(/(?:%[0-9A-Fa-f]{2})+/g, (run) =>
    decodeText(Buffer.from(run.replaceAll("%", ""), "hex")),
  );
  if (!isFullRefName(name)) throw damagedManifest("a ref name is malformed");
  return name;
}
