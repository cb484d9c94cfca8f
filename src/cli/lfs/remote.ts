import type { GitConfig } from "../../git/config.js";
import { Repository } from "../../git/repository.js";
import { LocalLfsStore } from "../../lfs/local-store.js";
import type { LfsPointer } from "../../lfs/pointers.js";
import { setUpRemote } from "../../lfs/set-up.js";
import { NotSupportedError } from "../../support/errors.js";
import { remoteNameOf, resolveUrls } from "../../transport/remote/config.js";
import { baseFolderOf } from "../../transport/remote/context.js";
import { unwrapHelperUrl } from "../../transport/remote/helper-url.js";
import type { Transport } from "../../transport/transport.js";
import { openTransport } from "../open-transport.js";

/** One direction of the agent's work. */
export interface Transfers {
  /** Resolves once the file is stored, or to the path at which it has been downloaded. */
  transfer(pointer: LfsPointer, onBytes: (count: number) => void): Promise<string | undefined>;
}

/** The remote that git-lfs has named, and what the agent has opened for it. */
export class AgentRemote {
  readonly local: Repository;
  readonly store: LocalLfsStore;
  /** Its name, or the URL that was typed in place of one. */
  readonly name: string;
  readonly #config: GitConfig;
  readonly #signal: AbortSignal;
  readonly #opened: AsyncDisposable[] = [];

  private constructor(local: Repository, config: GitConfig, name: string, signal: AbortSignal) {
    this.local = local.with({ signal });
    this.local.keepAnswers(config);
    this.store = new LocalLfsStore(local, config);
    this.name = name;
    this.#config = config;
    this.#signal = signal;
  }

  static async open(name: string, signal: AbortSignal): Promise<AgentRemote> {
    const local = await Repository.fromEnvironment();
    return new AgentRemote(local, await local.getConfig(), name, signal);
  }

  /**
   * Where the files belong. Our settings may be out of date, as after `git remote set-url`, or hide the user's own.
   * They are then removed, and the answer is the remote's name, for git-lfs to look up again.
   */
  async findUrls(operation: "FETCH" | "PUSH"): Promise<readonly string[]> {
    const [config, name] = [this.#config, this.name];
    if (remoteNameOf(config, name) !== undefined) {
      const { unset, usesAgent } = await setUpRemote(
        { local: this.local, config, name, isVault: true },
        { thorough: true },
      );
      if (unset.length > 0 && !usesAgent) return [name];
    }
    return resolveUrls(config, name)[operation];
  }

  async connect(url: string): Promise<Transport> {
    const { local } = this;
    const uri = unwrapHelperUrl(url, baseFolderOf(local));
    return this.keep(await openTransport({ local, config: this.#config }, this.name, uri, { signal: this.#signal }));
  }

  /** Has it disposed of at the end. */
  keep<T extends AsyncDisposable>(resource: T): T {
    this.#opened.unshift(resource);
    return resource;
  }

  async close(): Promise<void> {
    for (const resource of this.#opened) await resource[Symbol.asyncDispose]();
  }
}

export function noVault({ uri }: Transport): NotSupportedError {
  return new NotSupportedError(
    "NOT_SUPPORTED",
    `Only a vault stores Git LFS files, and ${uri} is in another layout or is served by an old plug-in. ` +
      "Copy it into a vault with git packhorse migrate, or give the remote an LFS server in its setting lfsurl.",
  );
}
