import { isFullRefName } from "../../git/names.js";
import type { Repository } from "../../git/repository.js";
import { readShallow } from "../../git/shallow/shallow-file.js";
import { createTemporaryGitDir } from "../../git/temporary/git-dir.js";
import { quoteConfig } from "../../git/temporary/git-dir-files.js";
import { UsageError } from "../../support/errors.js";
import { decodeText, printable, splitLines } from "../../support/text.js";
import { PushConnection, type PushObjectsOptions } from "../../transport/push/connection.js";
import { pending, type RemoteRefUpdate, reject, rejectAsMoved } from "../../transport/push/ref-update.js";
import type { Advertisement } from "./listing.js";
import { withoutLogin } from "./login.js";
import { REMOTE, type Server } from "./server.js";

const FLAGS = [
  "--porcelain",
  "--progress",
  "--force-with-lease",
  "--no-force-if-includes",
  "--no-follow-tags",
  "--no-verify",
  "--recurse-submodules=no",
];
/** Over http, git puts every lease on one command line, and matches each ref against all the others. */
const HTTP_BATCH = 1000;
const REPORT = /^([ +*=!-])\t[^:\t]*:([^\t]+)\t(?:\[(.*?)\])?[^(]*(?:\((.*)\))?$/s;

/**
 * Lets `git push` send updates that are judged already. It runs in a temporary git directory whose tracking refs hold the advertised
 * values, so that every update carries a lease: it holds only if the ref has not moved since.
 */
export class NativePushConnection extends PushConnection {
  readonly #server: Server;
  readonly #agent: string | null;

  constructor(local: Repository, server: Server, { refs, agent }: Advertisement) {
    super(
      local,
      refs.filter((ref) => isFullRefName(ref.name)),
    );
    this.#server = server;
    this.#agent = agent;
  }

  override getMessages(): string {
    return this.#server.getMessages();
  }

  override getPeerUserAgent(): string | null {
    return this.#agent;
  }

  protected async send(updates: readonly RemoteRefUpdate[], options: PushObjectsOptions): Promise<void> {
    if (options.pushOptions?.some((text) => /[\0\n]/.test(text))) {
      throw new UsageError("INVALID_ARGUMENT", "A push option must be one line of text.");
    }
    const size = this.#server.address.kind === "http" && !options.atomic ? HTTP_BATCH : updates.length;
    for (let start = 0; start < updates.length; start += size)
      await this.#push(updates.slice(start, start + size), options);
  }

  async #push(updates: readonly RemoteRefUpdate[], options: PushObjectsOptions): Promise<void> {
    const server = this.#server;
    const refs = updates.flatMap(({ remoteName, newObjectId, oldObjectId }) => [
      ...(newObjectId ? [[`refs/new/${remoteName}`, newObjectId] as const] : []),
      ...(oldObjectId ? [[`refs/old/${remoteName}`, oldObjectId] as const] : []),
    ]);
    const deletions = updates.filter((update) => update.newObjectId === null);
    const settings = [
      `[remote "${REMOTE}"]\nfetch = +refs/*:refs/old/refs/*\npush = refs/new/refs/*:refs/*`,
      ...deletions.map(({ remoteName }) => `push = ${quoteConfig(`:${remoteName}`)}`),
    ];
    await using gitDir = await createTemporaryGitDir(this.local, {
      refs,
      settings,
      shallow: await readShallow(this.local),
    });
    const flags = [
      ...(options.atomic ? ["--atomic"] : []),
      ...(options.dryRun ? ["--dry-run"] : []),
      ...(options.pushOptions ?? []).map((text) => `--push-option=${text}`),
      ...(server.program ? [`--receive-pack=${server.program}`] : []),
    ];
    const env = { ...server.getEnvironment(), ...gitDir.env };
    const result = await server.git(["push", ...FLAGS, ...flags, REMOTE], { ...options, env });

    const byName = new Map(updates.map((update) => [update.remoteName, update]));
    for (const line of splitLines(decodeText(result.stdout))) {
      const [, flag, name = "", summary, reason] = REPORT.exec(line) ?? [];
      const update = byName.get(name);
      if (update) settle(update, flag !== "!", summary, reason && withoutLogin(reason, server.context.uri));
    }
    if (pending(updates).length > 0) throw server.failure(result);
  }
}

function settle(update: RemoteRefUpdate, accepted: boolean, summary = "rejected", reason = summary): void {
  if (accepted) update.status = "OK";
  // The server went silent, so the ref may or may not have moved: that is a failure, not a rejection.
  else if (summary === "remote failure") return;
  else if (reason === "stale info") rejectAsMoved(update);
  else
    reject(update, printable(reason), /\bdelet/.test(reason) && !update.newObjectId ? "REJECTED_NODELETE" : undefined);
}
