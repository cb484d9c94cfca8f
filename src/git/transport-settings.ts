// A repository of our own must reach a server as the user's repository would, without their other settings.
import type { ConfigEntry, GitConfig } from "./config.js";

export function isTransportKey(key: string): boolean {
  return /^(?:http|credential|ssh|protocol)\.|^core\.(?:sshcommand|askpass|gitproxy)$/.test(key);
}

/** Each value of these adds to a list, and an empty one clears it. */
const LIST_KEY = /^(?:http\.(?:.*\.)?extraheader|credential\.(?:.*\.)?helper)$/s;

/**
 * What `config` adds to `base`, in git's order: a repository's own settings, and those from `includeIf` and `git -c`.
 * The rest must not be repeated, since a header that is set twice is sent twice.
 */
export function settingsBeyond(base: GitConfig, config: GitConfig, isWanted: (key: string) => boolean): ConfigEntry[] {
  const passed = new Map<string, number>();
  return config.entries().flatMap(([key, value]): ConfigEntry[] => {
    if (!isWanted(key)) return [];
    const index = passed.get(key) ?? 0;
    passed.set(key, index + 1);
    const [known, wanted] = [base.getAll(key), config.getAll(key)];
    if (known.every((one, at) => one === wanted[at])) return index < known.length ? [] : [[key, value]];
    // An included file has put a value before those of `base`, so the key is set anew.
    return index === 0 && LIST_KEY.test(key)
      ? [
          [key, ""],
          [key, value],
        ]
      : [[key, value]];
  });
}
