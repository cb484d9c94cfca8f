// What the remote helper does so that git-lfs needs no configuring.
import type { GitConfig } from "../../git/config.js";
import { hasHook } from "../../git/hooks.js";
import type { Repository } from "../../git/repository.js";
import { lfsDownloadsOf, lfsUploadsOf } from "../../lfs/connection.js";
import { awaitHandoff, type Handoff } from "../../lfs/handoff.js";
import { LocalLfsStore } from "../../lfs/local-store.js";
import type { LfsPointer } from "../../lfs/pointers.js";
import { setUpRemote } from "../../lfs/set-up.js";
import { findUploadBypass, hasAwslabsSettings, usesLfs } from "../../lfs/settings.js";
import { guardUrl, removeStaleGuards } from "../../lfs/url-guard.js";
import { GitError, hasCode, messageOf } from "../../support/errors.js";
import { type ProgressMonitor, reportUrgently } from "../../support/progress.js";
import type { FetchConnection } from "../../transport/fetch/connection.js";
import type { PushConnection } from "../../transport/push/connection.js";
import { remoteNameOf, remoteNames, resolveUrls } from "../../transport/remote/config.js";

export class GitLfs implements AsyncDisposable {
  readonly #local: Repository;
  readonly #remote: string;
  readonly #address: string;
  readonly #monitor: ProgressMonitor;
  #isSetUp = false;
  #guard: AsyncDisposable | undefined;
  #handoff: Handoff | undefined;

  /** @param args the helper's own: the remote as it was typed, and its URL */
  constructor(local: Repository, args: { remote: string; address: string }, monitor: ProgressMonitor) {
    this.#local = local;
    this.#remote = args.remote;
    this.#address = args.address;
    this.#monitor = monitor;
  }

  /** @param connection absent if there is no repository yet, which `git lfs push` may be about to create */
  async prepareFetch(connection?: FetchConnection): Promise<void> {
    const [local, config] = [this.#local, await this.#local.getConfig()];
    const { isVault = false, hasFiles = false } = (connection && lfsDownloadsOf(connection)) ?? {};
    const name = this.#findLastingName(config);
    if (this.#isSetUp || name === undefined || !(hasFiles || usesLfs(local, config))) return;
    this.#isSetUp = true;
    try {
      await removeStaleGuards(local, config);
      await setUpRemote({ local, config, name, isVault });
    } catch (error) {
      await this.#report(error, hasFiles);
    }
  }

  async preparePush(connection: PushConnection): Promise<void> {
    const [local, config] = [this.#local, await this.#local.getConfig()];
    if (this.#isSetUp || !usesLfs(local, config)) return;
    this.#isSetUp = true;
    const [store, isVault] = [new LocalLfsStore(local, config), lfsUploadsOf(connection) !== undefined];
    const isUrl = this.#findLastingName(config) === undefined;
    // git-lfs takes a URL for the remote that pushes there, if there is one.
    const names = isUrl
      ? remoteNames(config).filter((name) => `${resolveUrls(config, name).PUSH}` === this.#remote)
      : [];
    try {
      await removeStaleGuards(local, config);
      if (isUrl) this.#guard = await guardUrl({ local, config, name: this.#remote, isVault });
      for (const name of isUrl ? names : [this.#remote]) await setUpRemote({ local, config, name, isVault });
    } catch (cause) {
      const couldLeak = isUrl || (isVault && hasAwslabsSettings(config));
      if (couldLeak && (await store.hasFiles()) && (await hasHook(local, "pre-push"))) throw unguarded(cause);
      await this.#report(cause, false);
    }
    if (isVault && names.length > 0 && (await store.hasFiles())) await this.#warnOfOwnServers(config, names);
    // Without it, the agent commits the files itself.
    if (isVault && store.exists()) this.#handoff = await awaitHandoff(store, this.#address).catch(() => undefined);
  }

  /** The files that the agent has told git-lfs's hook would be stored. */
  async readPromised(): Promise<LfsPointer[]> {
    return (await this.#handoff?.read()) ?? [];
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#handoff?.[Symbol.asyncDispose]();
    await this.#guard?.[Symbol.asyncDispose]();
  }

  /** The push itself knows only the URL, and so not the settings of the remotes that git-lfs takes it for. */
  async #warnOfOwnServers(config: GitConfig, names: readonly string[]): Promise<void> {
    for (const name of names) {
      const setting = await findUploadBypass({ local: this.#local, config, name, isVault: true });
      const text = `git-lfs follows ${setting} for this URL too, and so bypasses the vault's encryption.`;
      if (setting?.includes(`remote.${name}.`)) reportUrgently(this.#monitor, text);
    }
  }

  /** A remote that exists only through `git -c` counts as a URL: a setting of ours would outlast it as a broken remote. */
  #findLastingName(config: GitConfig): string | undefined {
    const isGiven = Object.entries(process.env).some(
      ([variable, value]) =>
        variable.startsWith("GIT_CONFIG_") &&
        ["url", "pushurl"].some((key) => value?.includes(`remote.${this.#remote}.${key}`)),
    );
    return isGiven ? undefined : remoteNameOf(config, this.#remote);
  }

  /** git-lfs is often installed for all repositories, and most of them never use it. */
  async #report(error: unknown, isNeeded: boolean): Promise<void> {
    if (hasCode(error, "ABORTED")) throw error;
    const text = `git-lfs could not be set up for this remote: ${messageOf(error)}`;
    if (isNeeded || new LocalLfsStore(this.#local, await this.#local.getConfig()).exists())
      this.#monitor.warning?.(text);
    else this.#monitor.detail?.(text);
  }
}

function unguarded(cause: unknown): GitError {
  const message =
    `Nothing was pushed, since git-lfs could send this repository's files elsewhere, unencrypted: ${messageOf(cause)}\n` +
    "Push to a named remote, from a repository whose config can be written.";
  return new GitError("GIT_FAILED", message, { cause });
}
