import { homedir } from "node:os";

/** Reads a leading `~/` as git and shells do. */
export function expandHome(path: string, home: string = homedir()): string {
  return path.replace(/^~(?=\/|$)/, () => home);
}

/** A process may stand in a folder that it could not enter by name, as after `sudo -u`. git works there. */
export function isCurrentFolder(path: string | undefined): boolean {
  try {
    return path === process.cwd();
  } catch {
    // It has been deleted.
    return false;
  }
}
