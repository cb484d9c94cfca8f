// How git-lfs chooses where a remote's files go, and which of those settings are ours.
import { existsSync } from "node:fs";
import { join } from "node:path";
import { GitConfig } from "../git/config.js";
import { LOCAL_ONLY } from "../git/objects/objects.js";
import type { Repository } from "../git/repository.js";
import { USUAL_CONFIG } from "../git/run.js";
import { once } from "../support/async.js";
import { printable } from "../support/text.js";
import { HELPER_PREFIX } from "../transport/remote/helper-url.js";
import { LocalLfsStore } from "./local-store.js";

export const AGENT_PROGRAM = "git-packhorse";
export const AGENT_COMMAND = "lfs-agent";

const AWSLABS_AGENT = "git-lfs-s3";
const AWSLABS_URL = "https://lfs-alias.git-remote-s3.test/";
const ANY_REMOTES_AGENT = "lfs.standalonetransferagent";

/** One remote, as git-lfs sees it. */
export interface LfsRemote {
  readonly local: Repository;
  readonly config: GitConfig;
  /** Its name, or the URL that was typed in place of one. */
  readonly name: string | undefined;
  /** In a vault, awslabs' agent would store plaintext, so its settings are not respected there. */
  readonly isVault: boolean;
  /** The commit whose .lfsconfig counts in a bare repository. Default: HEAD. */
  readonly head?: string;
}

export function usesLfs(local: Repository, config: GitConfig): boolean {
  return config.keys().some((key) => key.startsWith("filter.lfs.")) || new LocalLfsStore(local, config).exists();
}

/** Whether git-lfs gives the transfers for this value of `lfsurl` to our agent. */
export function isOurEndpoint(value: string | undefined): boolean {
  return value?.startsWith(HELPER_PREFIX) ?? false;
}

export function isAwslabsSetting(value: string | undefined): boolean {
  return value === AWSLABS_AGENT || (value?.startsWith(AWSLABS_URL) ?? false);
}

export function hasAwslabsSettings(config: GitConfig): boolean {
  return config
    .keys()
    .some((key) => /\.(?:lfsurl|standalonetransferagent)$/.test(key) && isAwslabsSetting(config.get(key)));
}

/** Whether git config itself gives this remote's uploads to a server or an agent of the user's. */
export function hasOwnDestination({ config, name, isVault }: LfsRemote): boolean {
  return [`remote.${name}.lfsurl`, ANY_REMOTES_AGENT].some((key) => isOwn(config.get(key), isVault));
}

/** The user's own setting that sends this remote's uploads elsewhere, named for a message. */
export function findUploadBypass(remote: LfsRemote): Promise<string | null> {
  const ofRemote =
    remote.name === undefined ? [] : [`remote.${remote.name}.lfspushurl`, `remote.${remote.name}.lfsurl`];
  return findOwnSetting(remote, ["lfs.pushurl", "lfs.url"], ofRemote);
}

/** The user's own setting that a value of ours for `key` would replace or hide. */
export function findRivalSetting(remote: LfsRemote, key: string): Promise<string | null> {
  return findOwnSetting(remote, [], [key, key.replace(/lfspushurl$/, "lfsurl")]);
}

export function describeBypass(setting: string): string {
  const key = /^(lfs\.\w+) in \.lfsconfig$/.exec(setting)?.[1];
  const alternative = key ? `, or overrule it: git -c ${key}=${HELPER_PREFIX}vault …` : ".";
  return (
    `Git LFS files bypass the vault and its encryption, because ${setting} gives them another destination. ` +
    `To have them stored in the vault, remove that setting${alternative}`
  );
}

function isOwn(value: string | undefined, isVault: boolean): boolean {
  return Boolean(value) && !isOurEndpoint(value) && !(isVault && isAwslabsSetting(value));
}

/** Keys come in git-lfs's order of precedence. A value is never quoted, since it may hold a token. */
async function findOwnSetting(
  { local, config, isVault, head = "HEAD" }: LfsRemote,
  generalKeys: readonly string[],
  remoteKeys: readonly string[],
): Promise<string | null> {
  const readCommitted = once(() => readLfsConfig(local, head));
  for (const key of [...generalKeys, ...remoteKeys, ANY_REMOTES_AGENT]) {
    // We write only a remote's keys. So in a general key, our endpoint is the user's way to overrule .lfsconfig.
    if (generalKeys.includes(key) && isOurEndpoint(config.get(key))) return null;
    if (isOwn(config.get(key), isVault)) return `git config ${printable(key)}`;
    const mayBeCommitted = generalKeys.includes(key) || key.endsWith(".lfsurl");
    if (mayBeCommitted && isOwn((await readCommitted()).get(key), isVault)) return `${printable(key)} in .lfsconfig`;
  }
  return null;
}

/** From the first of the places where git-lfs looks. */
async function readLfsConfig(local: Repository, head: string): Promise<GitConfig> {
  const file = local.workTree && join(local.workTree, ".lfsconfig");
  const blobs = [...(file ? ["--blob=:.lfsconfig"] : []), `--blob=${head}:.lfsconfig`];
  for (const place of file && existsSync(file) ? [`--file=${file}`] : blobs) {
    const options = { accept: [1, 128], env: { ...LOCAL_ONLY, ...USUAL_CONFIG } };
    const { code, stdout } = await local.run(["config", "--includes", "--list", "-z", place], options);
    if (code === 0) return new GitConfig(stdout);
  }
  return new GitConfig("");
}
