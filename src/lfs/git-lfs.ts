// The git-lfs command that has started the agent, and those that the agent starts.
import { basename } from "node:path";
import { readCurrentBranch } from "../git/refs/refs.js";
import type { Repository } from "../git/repository.js";
import { UsageError } from "../support/errors.js";
import { readCommandLine, readProcesses } from "../support/process-list.js";
import type { LocalLfsStore } from "./local-store.js";
import { formatPointer, type LfsPointer } from "./pointers.js";

/** A shell, and perhaps a version manager's wrappers, stand between git-lfs and the agent. */
const MAX_GENERATIONS = 5;
const FORWARDING = "PACKHORSE_LFS_FORWARDING";

/** The protocol does not say what the user asked for. None if the system does not tell either. */
export function readGitLfsArguments(): string[] {
  const processes = readProcesses();
  for (let pid = process.ppid, left = MAX_GENERATIONS; pid > 0 && left > 0; left--) {
    const [program = "", ...args] = readCommandLine(pid);
    if (basename(program) === "git-lfs") return args;
    pid = processes.get(pid)?.parent ?? 0;
  }
  return [];
}

/** The local files that `git lfs push ARGS` offers. It offers them one at a time, and they should be one commit. */
export async function listPushedFiles(
  local: Repository,
  store: LocalLfsStore,
  args: readonly string[],
): Promise<LfsPointer[]> {
  // That input is used up, and without it --all would list the files of every ref.
  if (args.some((arg) => arg.startsWith("--stdin"))) return [];
  const { stdout } = await local.run(["lfs", "push", "--dry-run", ...args], { env: { LC_ALL: "C" }, accept: [1, 2] });
  const pointers: LfsPointer[] = [];
  for (const [, oid = ""] of stdout.matchAll(/^push ([0-9a-f]{64}) =>/gm)) {
    const found = await store.find(oid);
    if (found?.size) pointers.push({ oid, size: found.size });
  }
  return pointers;
}

/** Has git-lfs send a file to an ordinary remote, given by name or URL. */
export async function forwardUpload(local: Repository, remote: string, { oid }: LfsPointer): Promise<void> {
  await local.run(["lfs", "push", "--object-id", "--", remote, oid], { env: forwardingEnv(local) });
}

/** Has git-lfs get a file from an ordinary remote, given by name or URL. */
export async function* forwardDownload(local: Repository, remote: string, pointer: LfsPointer): AsyncGenerator<Buffer> {
  // No other command fetches by id, and this one takes its remote from the config.
  const branch = (await readCurrentBranch(local))?.replace("refs/heads/", "");
  const choice = ["remote.lfsdefault", ...(branch ? [`branch.${branch}.remote`] : [])];
  const flags = [
    ...choice.map((key) => `--config-env=${key}=${FORWARDING}`),
    ...["lfs.fetchinclude=", "lfs.fetchexclude=", "lfs.skipdownloaderrors=false"].flatMap((setting) => ["-c", setting]),
  ];
  const env = { ...forwardingEnv(local), [FORWARDING]: remote, GIT_LFS_SKIP_SMUDGE: undefined };
  yield* local.stream([...flags, "lfs", "smudge"], { input: formatPointer(pointer), env });
}

function forwardingEnv(local: Repository): Record<string, string> {
  if (!local.getEnvironment()[FORWARDING]) return { [FORWARDING]: "1" };
  throw new UsageError(
    "INVALID_SETTING",
    "A setting gives the files of an ordinary remote to git-packhorse. Find it with git lfs env, and remove it.",
  );
}
