// awslabs' lock on one ref. It keeps racing pushes from leaving two bundles, which that helper cannot live with.
// Nothing is lost if it fails: a push deletes only heads that it contains, or that git was shown.
import { sleep } from "../../../support/async.js";
import { randomId } from "../../../support/bytes.js";
import { hasCode } from "../../../support/errors.js";
import { isConditional } from "../../../transport/storage/database.js";
import { readText, showKey } from "../../../transport/storage/files.js";
import type { StoreContext } from "../../shared/context.js";
import { warnOnFailure } from "../rules.js";
import { readForUpdate } from "../update-file.js";
import { Catalog, LOCK_FILE } from "./catalog.js";

const DEFAULT_LIFETIME_SECONDS = 60;
const WAITS_MS = [100, 200, 400, 800, 1600];
const RELEASE_TIMEOUT_MS = 5000;

/** Runs `work` under the ref's lock. False if another push holds it. A store without conditional writes has no lock. */
export async function withRefLock(context: StoreContext, ref: string, work: () => Promise<void>): Promise<boolean> {
  const lock = new RefLock(context, ref);
  const stop = new AbortController();
  let renewing: Promise<void> | undefined;
  try {
    const state = await lock.acquire();
    if (state === "busy") return false;
    if (state === "held") renewing = lock.keepFresh(stop.signal);
    await work();
    return true;
  } finally {
    stop.abort();
    await renewing;
    await lock.release();
  }
}

class RefLock {
  readonly #context: StoreContext;
  readonly #ref: string;
  readonly #path: string;
  readonly #lifetimeMs: number;
  /** Tells our lock from another's when a reply is lost. awslabs' own is empty, and it reads none. */
  readonly #owner = randomId();
  #mayBeOurs = false;

  constructor(context: StoreContext, ref: string) {
    this.#context = context;
    this.#ref = ref;
    this.#path = `../${ref}/${LOCK_FILE}`;
    const seconds = Number(context.env.GIT_REMOTE_S3_LOCK_TTL_SECONDS);
    this.#lifetimeMs = 1000 * (seconds > 0 ? seconds : DEFAULT_LIFETIME_SECONDS);
  }

  async acquire(): Promise<"held" | "busy" | "unavailable"> {
    if (!isConditional(this.#context.database)) return "unavailable";
    try {
      for (const wait of [0, ...WAITS_MS]) {
        await sleep(wait, this.#context.signal);
        if (await this.#tryOnce()) return "held";
      }
      this.#mayBeOurs = false;
      return "busy";
    } catch (error) {
      if (hasCode(error, "NO_CONDITIONAL_WRITES", "ACCESS_DENIED")) this.#mayBeOurs = false;
      if (hasCode(error, "NO_CONDITIONAL_WRITES")) return "unavailable";
      throw error;
    }
  }

  /** A long upload must not look like a crash. */
  async keepFresh(until: AbortSignal): Promise<void> {
    while (!until.aborted) {
      await sleep(Math.min(this.#lifetimeMs, 1000 * DEFAULT_LIFETIME_SECONDS) / 3, until)
        .then(async () => {
          const { text, version } = await readForUpdate(this.#context, this.#path);
          if (this.#isOurs(text)) await this.#swap(version);
        })
        .catch(() => {});
    }
  }

  async release(): Promise<void> {
    if (!this.#mayBeOurs) return;
    const { database } = this.#context;
    // An interrupted push lets go too.
    const options = { signal: AbortSignal.timeout(RELEASE_TIMEOUT_MS) };
    await warnOnFailure(
      this.#context,
      `remove the lock ${showKey(database, this.#path)}, which will expire`,
      async () => {
        if (this.#isOurs(await readText(database, this.#path, options))) await database.deleteFile(this.#path, options);
      },
    ).catch(() => {});
  }

  async #tryOnce(): Promise<boolean> {
    if (await this.#swap(null)) return true;
    const { text, version } = await readForUpdate(this.#context, this.#path);
    if (text === null || this.#isOurs(text)) return text !== null;
    const file = (await Catalog.read(this.#context, this.#ref)).fileOf(this.#ref, LOCK_FILE);
    const isStale = file !== undefined && Date.now() - file.modified.getTime() > this.#lifetimeMs;
    return isStale && this.#swap(version);
  }

  async #swap(version: string | null): Promise<boolean> {
    const { database, signal } = this.#context;
    this.#mayBeOurs = true;
    const content = Buffer.from(`${this.#owner} ${randomId()}\n`);
    return isConditional(database) && database.compareAndSwap(this.#path, version, content, { signal });
  }

  #isOurs(text: string | null): boolean {
    return text?.startsWith(this.#owner) ?? false;
  }
}
