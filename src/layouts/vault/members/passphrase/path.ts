/** Relative to `objects/`. */
export const LOCKED_KEYS = "key/";

export function lockedKeyPath(fingerprint: string): string {
  return `${LOCKED_KEYS}${fingerprint}`;
}

/** Takes a path from the vault's root. */
export function isLockedKey(path: string): boolean {
  const folder = `objects/${LOCKED_KEYS}`;
  return path.startsWith(folder) && isFingerprint(path.slice(folder.length));
}

export function isFingerprint(name: string): boolean {
  return /^[0-9A-F]{40}$/.test(name);
}
