// The filters of a partial clone: see --filter in git-rev-list(1).
const UNITS = ["", "k", "m", "g"];
const PLAIN = /^(?:auto|blob:none|tree:\d+[kmg]?|object:type=(?:blob|tree|commit|tag)|sparse:oid=\P{Cc}+)$/u;
/** In the parts of a combined filter, these must be percent-encoded. */
const RESERVED = /[\s~`!@#$^&*()[\]{}\\;'",<>?]/;

/** The filter as git records it; null if `spec` is none. */
export function parseFilter(spec: string): string | null {
  const [, size, unit = ""] = /^blob:limit=(\d+)([kmgKMG]?)$/.exec(spec) ?? [];
  // git reads a number that starts with 0 as octal.
  if (size)
    return `blob:limit=${unit ? Number.parseInt(size, size[0] === "0" ? 8 : 10) * 1024 ** UNITS.indexOf(unit.toLowerCase()) : size}`;
  if (!spec.startsWith("combine:")) return PLAIN.test(spec) ? spec : null;
  const parts = spec.slice("combine:".length).split("+");
  const decode = (part: string): string =>
    part.replace(/%([0-9a-f]{2})/gi, (_, hex) => String.fromCharCode(Number(`0x${hex}`)));
  return parts.every((part) => !RESERVED.test(part) && parseFilter(decode(part))) ? spec : null;
}
