import { UsageError } from "../support/errors.js";
import type { Sharing } from "../support/permissions.js";
import { type GitConfig, parseBoolean } from "./config.js";

const GROUP: Sharing = { bits: 0o660, isExact: false };
const EVERYBODY: Sharing = { bits: 0o664, isExact: false };

/** As {@link readSharedRepository}, but undefined if it is not set. */
export function readSharingSetting(config: GitConfig): Sharing | null | undefined {
  return config.get("core.sharedRepository") === undefined ? undefined : readSharedRepository(config);
}

/** `core.sharedRepository`, read as git reads it. Null leaves modes to the umask. */
export function readSharedRepository(config: GitConfig): Sharing | null {
  const text = config.get("core.sharedRepository") ?? "umask";
  if (text === "umask") return null;
  if (text === "group") return GROUP;
  if (["all", "world", "everybody"].includes(text)) return EVERYBODY;
  if (/^[0-7]+$/.test(text)) {
    const mode = Number.parseInt(text, 8);
    if (mode <= 2) return [null, GROUP, EVERYBODY][mode] ?? null;
    if ((mode & 0o600) === 0o600) return { bits: mode & 0o666, isExact: true };
  } else {
    const isShared = parseBoolean(text);
    if (isShared !== undefined) return isShared ? GROUP : null;
  }
  throw new UsageError(
    "INVALID_SETTING",
    "git config core.sharedRepository must be umask, group, all, or a mode such as 0660 that lets the owner read and write.",
  );
}
