import type { S3Client } from "@aws-sdk/client-s3";
import { sleep } from "../../../support/async.js";
import { type PackhorseError, StorageError, throwIfAborted } from "../../../support/errors.js";
import { unlessAborted } from "../../../support/interruption.js";
import { printable } from "../../../support/text.js";
import type { RemoteContext } from "../../../transport/remote/context.js";
import type { S3Connection } from "../connection.js";
import type { Identity } from "../credentials/credentials.js";
import {
  classify,
  ProxyFailure,
  redirectedRegion,
  refusesCredentials,
  statusOf,
  summarize,
} from "../errors/classify.js";
import { explain } from "../errors/explain.js";
import { StallError } from "../http/stall-watch.js";
import type { Send } from "./operations.js";
import { OwnClient } from "./own-client.js";

const DEFAULT_TIMEOUT_SECONDS = 20;
/** How much of one call's retry budget each kind of failure uses up. */
const RETRY_BUDGET = 8;
const COST = { transient: 1, unreachable: 3, stalled: 3, slowlyStalled: 4, permanent: RETRY_BUDGET };
const FIRST_PAUSE_MS = 100;
const LONGEST_PAUSE_MS = 3000;
/** How often one call may change its region, and how often its credentials. */
const MAX_CORRECTIONS = 2;

/** Makes S3 calls: finds the bucket's region, renews credentials, retries with backoff, and explains what still fails. */
export class RetryingClient {
  /** The time-out for downloads through a caller's client; 0 for none. Our own handler watches its downloads itself. */
  readonly downloadTimeoutMs: number;
  readonly #context: RemoteContext;
  readonly #bucket: string;
  readonly #via: OwnClient | S3Client;
  #hasAnswered = false;

  constructor(context: RemoteContext, bucket: string, via: S3Connection | S3Client) {
    const timeoutMs = 1000 * (context.settings.timeout ?? DEFAULT_TIMEOUT_SECONDS);
    this.downloadTimeoutMs = "send" in via ? timeoutMs : 0;
    this.#context = context;
    this.#bucket = bucket;
    this.#via = "send" in via ? via : new OwnClient(context, via, timeoutMs);
  }

  /** The endpoint, without any password in it. */
  async getServerName(): Promise<string> {
    return (await this.#getEndpoint())?.origin ?? "Amazon S3";
  }

  /** Whether the bucket's name is in the endpoint as well as in the URL. That may be chance. */
  async repeatsBucket(): Promise<boolean> {
    const { pathname = "", hostname = "" } = (await this.#getEndpoint()) ?? {};
    return pathname.replace(/\/+$/, "").endsWith(`/${this.#bucket}`) || hostname.startsWith(`${this.#bucket}.`);
  }

  /**
   * @param action begins with read, list, write or delete
   * @param attempt must be safe to repeat, even if it went through unseen
   */
  async call<T>(action: string, signal: AbortSignal | undefined, attempt: (send: Send) => Promise<T>): Promise<T> {
    const own = this.#via instanceof OwnClient ? this.#via : undefined;
    for (let spent = 0, redirects = 0, renewals = 0; ; ) {
      throwIfAborted(signal);
      const { send, identity } = await this.#prepare(action, signal);
      const usedRegion = own?.connection.region;
      try {
        const result = await attempt(send);
        this.#hasAnswered = true;
        return result;
      } catch (error) {
        throwIfAborted(signal);
        const region = redirectedRegion(error);
        if (own && region && region !== usedRegion && redirects++ < MAX_CORRECTIONS) {
          own.connection = { ...own.connection, region };
          continue;
        }
        if (own && identity && refusesCredentials(error) && renewals++ < MAX_CORRECTIONS) {
          if (await unlessAborted(own.credentials.renew(identity), signal)) continue;
        }
        const kind = classify(error);
        const stall = error instanceof ProxyFailure ? error.cause : error;
        // A server that has answered before is probably restarting; one that never has is probably mistyped.
        const isRestarting = kind === "unreachable" && this.#hasAnswered;
        const wasSlow = stall instanceof StallError && stall.wasSlow;
        spent += COST[wasSlow ? "slowlyStalled" : isRestarting ? "transient" : kind];
        if (spent >= RETRY_BUDGET) throw await this.#explain(error, action, identity);
        const pause =
          kind === "transient" || this.#hasAnswered
            ? Math.min(LONGEST_PAUSE_MS, FIRST_PAUSE_MS * 2 ** spent)
            : FIRST_PAUSE_MS;
        await sleep(pause * (0.5 + Math.random() / 2), signal);
      }
    }
  }

  /** A caller's client is left alone. */
  async close(): Promise<void> {
    if (this.#via instanceof OwnClient) await this.#via.close();
  }

  /** A caller's client has credentials of its own, so it comes without an identity. */
  async #prepare(action: string, signal: AbortSignal | undefined): Promise<{ send: Send; identity?: Identity }> {
    const via = this.#via;
    if (!(via instanceof OwnClient)) {
      const send: Send = async (name, input) =>
        (await import("./sdk-client.js")).sendCommand(via, name, input, { signal });
      return { send };
    }
    const identity = await unlessAborted(via.credentials.get(), signal);
    if ("missing" in identity && !/^(?:read|list) /.test(action))
      throw new StorageError("NO_CREDENTIALS", identity.missing);
    return { send: (name, input) => via.send(name, input, identity, signal), identity };
  }

  async #getEndpoint(): Promise<URL | undefined> {
    if (this.#via instanceof OwnClient) {
      const { endpoint } = this.#via.connection;
      return endpoint === undefined ? undefined : new URL(endpoint);
    }
    const parts = await this.#via.config.endpoint?.();
    return parts && new URL(`${parts.protocol}//${parts.hostname}${parts.port ? `:${parts.port}` : ""}${parts.path}`);
  }

  async #explain(cause: unknown, action: string, identity: Identity | undefined): Promise<PackhorseError> {
    const server = await this.getServerName();
    if (identity && "missing" in identity && [400, 401, 403].includes(statusOf(cause) ?? 0)) {
      const message = `${server} refused to ${printable(action)} without credentials (${summarize(cause)}). ${identity.missing}`;
      return new StorageError("NO_CREDENTIALS", message, { cause });
    }
    return explain(cause, {
      context: this.#context,
      bucket: this.#bucket,
      server,
      action,
      repeatsBucket: await this.repeatsBucket(),
      credentialSource: identity && "source" in identity ? identity.source : undefined,
    });
  }
}
