import type { GitConfig } from "../../git/config.js";
import { hasCode, messageOf, UsageError } from "../../support/errors.js";
import { RefSpec } from "../refs/refspec.js";
import { HELPER_PREFIX } from "./helper-url.js";

/** Which tags a fetch takes beyond its refspecs: those that point into what it holds, all, or none. */
export type TagOpt = "AUTO_FOLLOW" | "FETCH_TAGS" | "NO_TAGS";

/** What git config says under `remote.NAME`. */
export interface RemoteConfig {
  /** Absent for a remote that was given by its URL. */
  readonly name?: string;
  /** The refspecs of a fetch that names none; they also name the tracking refs. */
  readonly fetch: readonly RefSpec[];
  /** The refspecs of a push that names none. */
  readonly push: readonly RefSpec[];
  /** From `tagOpt`. */
  readonly tagOpt?: TagOpt;
  /** Whether every push is a mirror push. */
  readonly mirror?: boolean;
  /** From `uploadpack`. */
  readonly uploadPack?: string;
  /** From `receivepack`. */
  readonly receivePack?: string;
}

export const NO_REMOTE_CONFIG: RemoteConfig = { fetch: [], push: [] };

/** A remote's config, and its URLs as git would use them. They may hold passwords. */
export interface ResolvedRemote {
  readonly config: RemoteConfig;
  readonly FETCH: readonly string[];
  readonly PUSH: readonly string[];
}

/** Reads `remote` as git does: as a remote's name if it has a URL in the config, else as a URL. */
export function resolveRemote(config: GitConfig, remote: string): ResolvedRemote {
  const name = remoteNameOf(config, remote);
  const resolved = name === undefined ? { ...NO_REMOTE_CONFIG } : readRemoteConfig(config, name);
  givenAs.set(resolved, remote);
  return { config: resolved, ...resolveUrls(config, remote) };
}

/** Undefined unless git config gives `remote` a URL. */
export function remoteNameOf(config: GitConfig, remote: string): string | undefined {
  return ["url", "pushurl"].some((key) => listOf(config, `remote.${remote}.${key}`).length > 0) ? remote : undefined;
}

export function remoteNames(config: GitConfig): string[] {
  return [...new Set(config.keys().flatMap((key) => /^remote\.(.+)\.(?:push)?url$/s.exec(key)?.[1] ?? []))];
}

/** The name or URL that led to a config, before `insteadOf`. It is kept apart, since it may hold a password. */
export const givenAs = new WeakMap<RemoteConfig, string>();

export function resolveUrls(config: GitConfig, remote: string): Omit<ResolvedRemote, "config"> {
  const [urls, pushUrls] = [listOf(config, `remote.${remote}.url`), listOf(config, `remote.${remote}.pushurl`)];
  const given = urls.length + pushUrls.length > 0 ? urls : [remote];
  const instead = (url: string): string => rewrite(config, "insteadof", url) ?? url;
  const forPush =
    pushUrls.length > 0 ? pushUrls.map(instead) : given.flatMap((url) => rewrite(config, "pushinsteadof", url) ?? []);
  const helper = config.get(`remote.${remote}.vcs`) === "packhorse" ? HELPER_PREFIX : "";
  const complete = (list: string[]): string[] =>
    list.map((url) => (url.startsWith(HELPER_PREFIX) ? url : helper + url));
  return {
    FETCH: complete(given.map(instead)),
    PUSH: complete(forPush.length > 0 ? forPush : given.map(instead)),
  };
}

function readRemoteConfig(config: GitConfig, name: string): RemoteConfig {
  const specs = (key: string): RefSpec[] => {
    try {
      return config.getAll(key).flatMap((text) => (text === "" ? [] : [RefSpec.parse(text)]));
    } catch (cause) {
      if (!hasCode(cause, "INVALID_REFSPEC")) throw cause;
      throw new UsageError("INVALID_REFSPEC", `${messageOf(cause)} Correct git config ${key}.`, { cause });
    }
  };
  const tagOpt = config.get(`remote.${name}.tagOpt`);
  return {
    name,
    fetch: specs(`remote.${name}.fetch`),
    push: specs(`remote.${name}.push`),
    tagOpt: tagOpt === "--tags" ? "FETCH_TAGS" : tagOpt === "--no-tags" ? "NO_TAGS" : undefined,
    mirror: config.getBoolean(`remote.${name}.mirror`),
    // Of these two, git uses the first value.
    uploadPack: config.getAll(`remote.${name}.uploadpack`)[0],
    receivePack: config.getAll(`remote.${name}.receivepack`)[0],
  };
}

/** An empty value drops those before it. */
function listOf(config: GitConfig, key: string): string[] {
  const values = config.getAll(key);
  return values.slice(values.lastIndexOf("") + 1);
}

/** Applies the `url.BASE.insteadOf` or `pushInsteadOf` with the longest match; null if none matches. */
function rewrite(config: GitConfig, rule: "insteadof" | "pushinsteadof", url: string): string | null {
  let best: { base: string; prefix: string } | undefined;
  for (const key of config.keys().filter((name) => name.startsWith("url.") && name.endsWith(`.${rule}`))) {
    for (const prefix of config.getAll(key)) {
      const base = key.slice("url.".length, -rule.length - 1);
      if (url.startsWith(prefix) && prefix.length > (best?.prefix.length ?? -1)) best = { base, prefix };
    }
  }
  return best ? best.base + url.slice(best.prefix.length) : null;
}
