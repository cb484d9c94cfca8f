import { UsageError } from "../support/errors.js";

export type ConfigEntry = readonly [key: string, value: string];

/** A snapshot of git's configuration, as `git config --list` gives it. */
export class GitConfig {
  readonly #entries: ConfigEntry[] = [];
  readonly #values = new Map<string, string[]>();

  /** @internal From the output of `git config --list -z` */
  constructor(listing: string) {
    for (const entry of listing.split("\0").slice(0, -1)) {
      const split = entry.indexOf("\n");
      // git reads a key with no value as true.
      const [key, value] = split < 0 ? [entry, "true"] : [entry.slice(0, split), entry.slice(split + 1)];
      this.#entries.push([key, value]);
      const values = this.#values.get(key);
      if (values) values.push(value);
      else this.#values.set(key, [value]);
    }
  }

  /** @internal Every setting, in git's order, with section and name in lower case. */
  entries(): readonly ConfigEntry[] {
    return this.#entries;
  }

  /** Every key that is set, with section and name in lower case. */
  keys(): string[] {
    return [...this.#values.keys()];
  }

  /** Every value of a key, in git's order. */
  getAll(key: string): readonly string[] {
    const canonical = key.replace(/^[^.]*|[^.]*$/g, (part) => part.toLowerCase());
    return this.#values.get(canonical) ?? [];
  }

  /** The last value of a key. */
  get(key: string): string | undefined {
    return this.getAll(key).at(-1);
  }

  /** The last value of a key, read as git reads a boolean. */
  getBoolean(key: string): boolean | undefined {
    const text = this.get(key);
    if (text === undefined) return undefined;
    const value = parseBoolean(text);
    if (value === undefined) throw new UsageError("INVALID_SETTING", `git config ${key} must be true or false.`);
    return value;
  }
}

/** A number of bytes as git writes one, with k, m or g for powers of 1024. */
export function parseSize(text: string): number | undefined {
  const [, digits, unit = ""] = /^(\d+) *(?:([kmg])(?:i?b)?)?$/.exec(text.toLowerCase()) ?? [];
  return digits === undefined ? undefined : Number(digits) * 1024 ** ["", "k", "m", "g"].indexOf(unit);
}

export function parseBoolean(text: string): boolean | undefined {
  const word = text.trim().toLowerCase();
  if (["true", "yes", "on"].includes(word)) return true;
  if (["false", "no", "off", ""].includes(word)) return false;
  return /^-?\d+$/.test(word) ? Number(word) !== 0 : undefined;
}
