import { StorageError } from "../../../support/errors.js";
import type { Environment } from "../../../support/process.js";
import { printable } from "../../../support/text.js";
import type { RemoteContext } from "../../../transport/remote/context.js";
import type { HttpHandler } from "../http/handler.js";
import type { Profile } from "../profiles.js";

export interface Keys {
  readonly accessKeyId: string;
  readonly secretAccessKey: string;
  readonly sessionToken?: string;
  readonly expiration?: Date;
}

export interface Credentials extends Keys {
  /** For messages, such as `the profile "work"`. */
  readonly source: string;
}

/** No source has any credentials, which is no failure as long as the bucket is public. */
interface NoCredentials {
  /** What to tell the user once they are needed. */
  readonly missing: string;
}

interface CredentialTools {
  /** For requests to STS and SSO. */
  readonly handler: HttpHandler;
  /** Fires when the connection is closed. */
  readonly signal: AbortSignal;
  /** The credentials that are to be renewed. */
  readonly previous?: Credentials;
}

export interface CredentialSearch extends CredentialTools {
  readonly context: RemoteContext;
  readonly profile: Profile;
  /** For STS, where a role's profile names none. */
  readonly region: string;
}

export type Identity = Credentials | NoCredentials;
export type CredentialFinder = (tools: CredentialTools) => Promise<Identity>;

const ignore = (): void => {};
/** Without a logger of ours, the SDK's providers print to the console. With the SDK's NoOpLogger they do too. */
export const SILENT: Record<"debug" | "info" | "warn" | "error", () => void> = {
  debug: ignore,
  info: ignore,
  warn: ignore,
  error: ignore,
};

const RENEW_AHEAD_MS = 5 * 60_000;
const LEAST_USE_MS = 10_000;

export function noCredentials(message: string, options?: ErrorOptions): StorageError {
  return new StorageError("NO_CREDENTIALS", printable(message), options);
}

export function exportedKeys(env: Environment): Credentials | null {
  const [accessKeyId, secretAccessKey] = [env.AWS_ACCESS_KEY_ID?.trim(), env.AWS_SECRET_ACCESS_KEY?.trim()];
  const sessionToken = env.AWS_SESSION_TOKEN?.trim() || legacyToken(accessKeyId, env.AWS_SECURITY_TOKEN);
  return accessKeyId && secretAccessKey
    ? { accessKeyId, secretAccessKey, sessionToken, source: "AWS_ACCESS_KEY_ID" }
    : null;
}

/** A token under its old name is often left over, so it counts only beside a session's key. */
export function legacyToken(accessKeyId: string | undefined, token: string | undefined): string | undefined {
  return (accessKeyId?.startsWith("ASIA") && token?.trim()) || undefined;
}

/** The process's own word counts too: a caller's `env` does not lift it. */
export function isMetadataDisabled(env: Environment): boolean {
  return [env, process.env].some(({ AWS_EC2_METADATA_DISABLED: value }) => value && value.toLowerCase() !== "false");
}

/** Finds credentials once for all requests, and again when they run out. */
export class CredentialCache {
  readonly #find: (previous?: Credentials) => Promise<Identity>;
  #current: Identity | undefined;
  #first: Promise<Identity> | undefined;
  #finding: Promise<Identity> | undefined;
  #renewAt = Number.POSITIVE_INFINITY;

  constructor(find: (previous?: Credentials) => Promise<Identity>) {
    this.#find = find;
  }

  async get(): Promise<Identity> {
    const current = this.#current;
    if (!current) {
      // A failure is kept too, so that nobody is asked twice for a code.
      this.#first ??= this.#load();
      return this.#first;
    }
    if ("missing" in current || Date.now() < this.#renewAt) return current;
    // The old ones may still be good. If they are not, the store says so, and `renew` reports the failure.
    return this.#load(current).catch(() => {
      this.#planRenewal(current);
      return current;
    });
  }

  /** Whether there are now other credentials than those that the store refused. Only a session's can be renewed. */
  async renew(refused: Identity): Promise<boolean> {
    if ("missing" in refused || !(refused.sessionToken || refused.expiration)) return false;
    const next = this.#current === refused ? await this.#load(refused) : await this.get();
    return (
      !("missing" in next) && (next.accessKeyId !== refused.accessKeyId || next.sessionToken !== refused.sessionToken)
    );
  }

  /** Resolves once no search is under way. */
  async settle(): Promise<void> {
    await this.#finding?.catch(() => {});
  }

  #load(previous?: Credentials): Promise<Identity> {
    this.#finding ??= this.#find(previous)
      .then((found) => {
        this.#current = "missing" in found ? (previous ?? found) : found;
        if (!("missing" in this.#current)) this.#planRenewal(this.#current);
        return this.#current;
      })
      .finally(() => {
        this.#finding = undefined;
      });
    return this.#finding;
  }

  #planRenewal({ expiration }: Credentials): void {
    const leftMs = (expiration?.getTime() ?? Number.POSITIVE_INFINITY) - Date.now();
    this.#renewAt = Date.now() + Math.max(leftMs - RENEW_AHEAD_MS, leftMs / 2, LEAST_USE_MS);
  }
}
