import { type GitConfig, parseBoolean, parseSize } from "../../git/config.js";
import { MIB } from "../../support/bytes.js";
import { UsageError } from "../../support/errors.js";

/** The settings of one remote. In git config each is `remote.NAME.KEY`, or else `packhorse.KEY`. */
export interface Settings {
  /** Fingerprints or addresses of a new vault's members, beside the pusher. Default: `user.email`. */
  readonly gpgRecipients?: readonly string[];
  /** `false` allows plaintext. */
  readonly gpg?: boolean;
  /** A file with an OpenPGP secret key, to use in place of gpg. */
  readonly keyFile?: string;
  /** Fingerprints, or a roster's hash, to accept at first contact. */
  readonly trust?: readonly string[];
  /** The layout of a new remote. Default: `vault`. */
  readonly layout?: "vault" | "bundles" | "walk";
  /** The URL of an S3-compatible store. */
  readonly endpoint?: string;
  readonly region?: string;
  /** An AWS profile. */
  readonly profile?: string;
  /** Puts the bucket in the path, not the host name. Default: true with a custom endpoint. */
  readonly pathStyle?: boolean;
  /** An HTTP proxy for S3, in place of the environment's. Empty for none. */
  readonly proxy?: string;
  readonly storageClass?: string;
  /** Server-side encryption, on top of ours. */
  readonly sse?: "AES256" | "aws:kms" | "aws:kms:dsse";
  readonly kmsKeyId?: string;
  /** Accepts a store without conditional writes, on the promise that pushes never overlap. */
  readonly singleWriter?: boolean;
  /** The most bytes that one push to a git host may carry. Default: 1 GiB. */
  readonly pushLimit?: number;
  /** `false` neither stores nor uses the snapshots and the pack index that speed up clones. */
  readonly snapshots?: boolean;
  /** Lets a clone install the pack index that `gc` has stored, so that git does not check the objects against their ids. */
  readonly trustIndex?: boolean;
  /** Seconds of silence after which a remote counts as stalled; 0 waits for ever. */
  readonly timeout?: number;
}

/** Plain checks, since every command runs them before its first request, and a schema library is slow to load. */
interface Rule {
  readonly accepts: (value: unknown) => boolean;
  readonly expected: string;
  /** Turns git config's values into what `accepts` checks. */
  readonly read: (values: readonly string[]) => unknown;
  /** Applies to options too. */
  readonly tidy?: (value: unknown) => unknown;
}

const last = (values: readonly string[]): string => (values.at(-1) ?? "").trim();
const words = (values: readonly string[]): string[] => values.flatMap((value) => value.match(/[^\s,]+/g) ?? []);
/** Also takes fingerprints as gpg prints them, in groups of four digits. */
const keyNames = (values: readonly string[]): string[] =>
  words(
    values.map((value) => value.replace(/\b(?:[0-9a-f]{4} +){9}[0-9a-f]{4}\b/gi, (run) => run.replaceAll(" ", ""))),
  );

const matching =
  (pattern: RegExp): Rule["accepts"] =>
  (value: unknown): boolean =>
    typeof value === "string" && pattern.test(value);
const listOf =
  (accepts: Rule["accepts"]): Rule["accepts"] =>
  (value: unknown): boolean =>
    Array.isArray(value) && [...value].every(accepts);
const between =
  (least: number, most: number): Rule["accepts"] =>
  (value: unknown): boolean =>
    typeof value === "number" && value >= least && value <= most;

const FLAG: Rule = {
  accepts: (value) => typeof value === "boolean",
  expected: "true or false",
  read: (all) => parseBoolean(last(all)),
};
const TEXT: Rule = { accepts: matching(/^\P{Cc}+$/u), expected: "one line of text", read: last };

function oneOf(...choices: readonly unknown[]): Rule {
  return { accepts: (value) => choices.includes(value), expected: `one of ${choices.join(", ")}`, read: last };
}

const RULES: Readonly<Record<keyof Settings, Rule>> = {
  gpgRecipients: { accepts: listOf(TEXT.accepts), expected: "a list of fingerprints or addresses", read: keyNames },
  gpg: FLAG,
  keyFile: TEXT,
  trust: {
    accepts: listOf(matching(/^(?:0x)?(?:[0-9a-f]{40}|[0-9a-f]{64})$/i)),
    expected: "a list of full fingerprints (40 hex digits) or roster hashes (64)",
    read: keyNames,
  },
  layout: oneOf("vault", "bundles", "walk"),
  endpoint: {
    accepts: (value) => matching(/^https?:\/\//i)(value) && URL.canParse(String(value)),
    expected: "a URL that starts with https:// or http://",
    read: last,
    // A URL parser drops these too. The name of a clone's record depends on the result.
    tidy: (value) => (typeof value === "string" ? value.trim().replace(/[\t\n\r]/g, "") : value),
  },
  region: { accepts: matching(/^[\w-]+$/), expected: "a region, such as us-east-1", read: last },
  profile: TEXT,
  pathStyle: FLAG,
  // git's own key, which may hold what only git can use. S3 checks it.
  proxy: { accepts: (value) => typeof value === "string", expected: "a proxy's URL, or empty", read: last },
  storageClass: {
    // Archived objects cannot be read back until they are restored, so a push would look safe and not clone.
    accepts: matching(/^(?!GLACIER$|DEEP_ARCHIVE$)[A-Z_]+$/),
    expected: "a storage class that can be read at once, such as STANDARD_IA",
    read: (all) => last(all).toUpperCase(),
  },
  sse: oneOf("AES256", "aws:kms", "aws:kms:dsse"),
  kmsKeyId: TEXT,
  singleWriter: FLAG,
  pushLimit: {
    accepts: between(MIB, Number.MAX_VALUE),
    expected: "a size of at least 1m, such as 500m or 2g",
    read: (all) => parseSize(last(all)),
  },
  snapshots: FLAG,
  trustIndex: FLAG,
  timeout: { accepts: between(0, 86400), expected: "a number of seconds", read: (all) => Number(last(all)) },
};

/** Merges and checks the three sources. A bad value is never echoed: it may be a secret in the wrong place. */
export function resolveSettings(config: GitConfig, remoteName: string | undefined, options: Settings): Settings {
  const settings: Record<string, unknown> = {};
  for (const [key, rule] of Object.entries(RULES) as [keyof Settings, Rule][]) {
    const names = [...(remoteName === undefined ? [] : [`remote.${remoteName}.${key}`]), `packhorse.${key}`];
    const name = names.find((candidate) => config.getAll(candidate).length > 0);
    const given = options[key] !== undefined;
    if (!given && name === undefined) continue;
    const raw = given ? options[key] : rule.read(config.getAll(name ?? ""));
    const value = rule.tidy ? rule.tidy(raw) : raw;
    if (!rule.accepts(value)) {
      throw new UsageError(
        "INVALID_SETTING",
        `${given ? `The option ${key}` : `git config ${name}`} must be ${rule.expected}.`,
      );
    }
    settings[key] = Array.isArray(value) ? [...value] : value;
  }
  return settings;
}

/** The command that lowers a guard for this remote alone. For a bare URL, a stored setting would lower it for all. */
export function optOutCommand(remoteName: string | undefined, key: keyof Settings, value: boolean): string {
  const name = settingName(remoteName, key);
  return remoteName === undefined ? `git -c ${name}=${value} …` : `git config ${name} ${value}`;
}

/** The git config key that sets `key` for this remote, for messages. */
export function settingName(remoteName: string | undefined, key: keyof Settings): string {
  return remoteName === undefined ? `packhorse.${key}` : `remote.${remoteName}.${key}`;
}
