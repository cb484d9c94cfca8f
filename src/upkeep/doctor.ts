// The checks of this machine's set-up. None stops the others.
import type { Repository } from "../git/repository.js";
import { requireSupportedGit } from "../git/version.js";
import type { StoreContext } from "../layouts/shared/context.js";
import { listLockedKeys } from "../layouts/vault/members/passphrase/locked-keys.js";
import { DirProtocol } from "../protocols/dir/protocol.js";
import type { StorageTransport } from "../protocols/storage.js";
import { hasCode, throwIfAborted } from "../support/errors.js";
import type { Environment } from "../support/process.js";
import { ProtocolRegistry } from "../transport/registry.js";
import { environmentOf } from "../transport/remote/context.js";
import { URIish } from "../transport/remote/uri.js";
import { Checklist, type DoctorCheck, type Finding, isOnPath, skipped } from "./checklist.js";
import { checkOwnKey, checkRemote } from "./doctor-remote.js";
import { openStorage, type UpkeepOptions } from "./open.js";

const HELPERS = ["git-remote-s3", "git-remote-packhorse"];

/** What `Upkeep.doctor` found. */
export interface DoctorResult {
  /** True if no check has failed. */
  readonly healthy: boolean;
  readonly checks: readonly DoctorCheck[];
}

export async function diagnose(
  local: Promise<Repository | null>,
  remote: string | URIish | undefined,
  options: UpkeepOptions,
): Promise<DoctorResult> {
  const checklist = new Checklist();
  const env = environmentOf(await local.catch(() => null), options);
  await checklist.run("git", async () => `version ${await requireSupportedGit(env)}`);
  await checklist.run("helpers", () => checkHelpers(env));
  await checkSettings(checklist, local, remote, options);
  throwIfAborted(options.signal);
  return { healthy: checklist.checks.every(({ status }) => status !== "failed"), checks: checklist.checks };
}

async function checkSettings(
  checklist: Checklist,
  local: Promise<Repository | null>,
  remote: string | URIish | undefined,
  options: UpkeepOptions,
): Promise<void> {
  const opened: { transport?: StorageTransport; context?: StoreContext } = {};
  try {
    await checklist.run(remote === undefined ? "settings" : "remote", async () => {
      // Keys and settings need a remote. A folder serves for that, and is never touched.
      const own = remote === undefined ? { ...options, registry: new ProtocolRegistry([new DirProtocol()]) } : options;
      opened.transport = (await openStorage(await local, remote ?? "dir:///nowhere", own)).transport;
      opened.context = await opened.transport.openSite();
      return remote === undefined ? "git config and plug-ins are in order" : `${opened.context.uri}`;
    });
    const { context } = opened;
    if (!context && remote !== undefined) return await checkSettings(checklist, local, undefined, options);
    if (!context) return;
    await checklist.run("keyring", () => checkKeyring(context, remote !== undefined));
    await (remote === undefined
      ? checklist.run("key", () => checkOwnKey(unnamed(context)))
      : checkRemote(checklist, context));
  } finally {
    await opened.transport?.close();
  }
}

async function checkHelpers(env: Environment): Promise<Finding> {
  const missing: string[] = [];
  for (const helper of HELPERS) if (!(await isOnPath(helper, env))) missing.push(helper);
  if (missing.length === 0) return `${HELPERS.join(" and ")} are on the PATH`;
  return {
    status: "failed",
    message: `git cannot find ${missing.join(" or ")}. Put the folder that npm installs commands to on the PATH.`,
  };
}

/** So that a suggested command does not name the folder that stands in for a remote. */
function unnamed(context: StoreContext): StoreContext {
  return { ...context, uri: URIish.parse("REMOTE") };
}

async function checkKeyring(context: StoreContext, hasRemote: boolean): Promise<Finding> {
  try {
    return await describeKeyring(context);
  } catch (error) {
    const lockedKeys =
      hasRemote && hasCode(error, "GPG_MISSING") ? await listLockedKeys(context, 1).catch(() => []) : [];
    if (lockedKeys.length === 0) throw error;
    return skipped("there is no gpg, and a passphrase needs none");
  }
}

async function describeKeyring(context: StoreContext): Promise<Finding> {
  const { settings, env } = context;
  if (settings.gpg === false) return skipped("gpg=false, so no key is needed");
  const keys = await (await context.getKeyring()).findSecretKeys(undefined, context);
  const configured = settings.keyFile ? "the key file" : env.PACKHORSE_KEY?.trim() ? "PACKHORSE_KEY" : "gpg";
  const source = context.options.keyring ? "the given keyring" : configured;
  return `${source} works; secret keys: ${keys.length}`;
}
