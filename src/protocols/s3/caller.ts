import { Agent as HttpAgent } from "node:http";
import { Agent as HttpsAgent } from "node:https";
import { S3Client } from "@aws-sdk/client-s3";
import { state as supportWarning } from "@aws-sdk/core/client";
import { sleep } from "../../support/async.js";
import { throwIfAborted } from "../../support/errors.js";
import type { RemoteContext } from "../../transport/context.js";
import type { S3Connection } from "./connection.js";
import { classify, explain, redirectedRegion } from "./failures.js";

const DEFAULT_TIMEOUT_SECONDS = 20;
const CONNECT_TIMEOUT_MS = 5000;
/** How much of one call's patience each kind of failure uses up. */
const PATIENCE = 8;
const COST = { passing: 1, absent: 3, stalled: 3, final: PATIENCE };
const FIRST_PAUSE_MS = 100;
const LONGEST_PAUSE_MS = 3000;

/** Makes S3 calls: finds the bucket's region, retries with backoff, and explains what still fails. */
export class S3Caller {
  /** 0 waits for ever. */
  readonly timeoutMs: number;
  readonly #context: RemoteContext;
  readonly #bucket: string;
  readonly #connection: S3Connection | null;
  readonly #agents = {
    httpAgent: new HttpAgent({ keepAlive: true, noDelay: true }),
    httpsAgent: new HttpsAgent({ keepAlive: true, noDelay: true }),
  };
  #client: S3Client;
  #hasAnswered = false;

  constructor(context: RemoteContext, bucket: string, via: S3Connection | S3Client) {
    this.timeoutMs = 1000 * (context.settings.timeout ?? DEFAULT_TIMEOUT_SECONDS);
    this.#context = context;
    this.#bucket = bucket;
    this.#connection = "send" in via ? null : via;
    this.#client = "send" in via ? via : this.#createClient(via);
  }

  /** The endpoint, without any password in it. */
  async getServerName(): Promise<string> {
    const endpoint = await this.#client.config.endpoint?.();
    return endpoint
      ? `${endpoint.protocol}//${endpoint.hostname}${endpoint.port ? `:${endpoint.port}` : ""}`
      : "Amazon S3";
  }

  /** @param attempt must be safe to repeat, even if it went through unseen */
  async call<T>(
    action: string,
    signal: AbortSignal | undefined,
    attempt: (client: S3Client) => Promise<T>,
  ): Promise<T> {
    for (let spent = 0; ; ) {
      throwIfAborted(signal);
      try {
        const result = await attempt(this.#client);
        this.#hasAnswered = true;
        return result;
      } catch (error) {
        throwIfAborted(signal);
        const region = redirectedRegion(error);
        if (region && this.#connection && spent++ < 2) {
          this.#client = this.#createClient({ ...this.#connection, region });
          continue;
        }
        const kind = classify(error);
        // A server that has answered before is probably restarting; one that never has is probably mistyped.
        spent += COST[kind === "absent" && this.#hasAnswered ? "passing" : kind];
        if (spent >= PATIENCE) {
          throw explain(error, {
            context: this.#context,
            bucket: this.#bucket,
            server: await this.getServerName(),
            action,
          });
        }
        const pause =
          kind === "passing" || this.#hasAnswered
            ? Math.min(LONGEST_PAUSE_MS, FIRST_PAUSE_MS * 2 ** spent)
            : FIRST_PAUSE_MS;
        await sleep(pause * (0.5 + Math.random() / 2), signal);
      }
    }
  }

  /** Closes our own sockets; a caller's client is left alone. */
  close(): void {
    this.#agents.httpAgent.destroy();
    this.#agents.httpsAgent.destroy();
  }

  #createClient({ endpoint, region, pathStyle, profile, credentials }: S3Connection): S3Client {
    // The SDK would print a notice about Node 20 on every push, and the library must not print or change process.env.
    supportWarning.warningEmitted = true;
    return new S3Client({
      endpoint,
      region,
      profile,
      credentials,
      forcePathStyle: pathStyle,
      ignoreConfiguredEndpointUrls: true,
      maxAttempts: 1,
      // Several stores reject the SDK's default CRC32 checksums. The signature covers each body's SHA-256 anyway.
      requestChecksumCalculation: "WHEN_REQUIRED",
      responseChecksumValidation: "WHEN_REQUIRED",
      expectContinueHeader: false,
      requestHandler: {
        ...this.#agents,
        connectionTimeout: this.timeoutMs && Math.min(CONNECT_TIMEOUT_MS, this.timeoutMs),
        socketTimeout: this.timeoutMs,
      },
    });
  }
}
