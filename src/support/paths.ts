import { homedir } from "node:os";

/** Reads a leading `~/` as git and shells do. */
export function expandHome(path: string, home: string = homedir()): string {
  return path.replace(/^~(?=\/|$)/, () => home);
}
