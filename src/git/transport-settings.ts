// A repository of our own must reach a server as the user's repository would, without their other settings.
import type { ConfigEntry, GitConfig } from "./config.js";

export function isTransportKey(key: string): boolean {
  return /^(?:http|credential|ssh|protocol)\.|^core\.(?:sshcommand|askpass|gitproxy)$/.test(key);
}

/**
 * What `config` adds to `base`, in git's order: a repository's own settings, and those from `includeIf` and `git -c`.
 * The rest must not be repeated, since a header that is set twice is sent twice.
 */
export function settingsBeyond(base: GitConfig, config: GitConfig, isWanted: (key: string) => boolean): ConfigEntry[] {
  const passed = new Map<string, number>();
  return config.entries().filter(([key]) => {
    if (!isWanted(key)) return false;
    const index = passed.get(key) ?? 0;
    passed.set(key, index + 1);
    const known = base.getAll(key);
    return config.getAll(key).some((value, at) => at <= index && value !== known[at]);
  });
}
