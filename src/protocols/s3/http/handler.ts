import { type Agent, Agent as HttpAgent, type IncomingMessage } from "node:http";
import { Agent as HttpsAgent } from "node:https";
import { checkServerIdentity, type PeerCertificate, type SecureContext } from "node:tls";
import { anySignal, once } from "../../../support/async.js";
import { hasCode, throwIfAborted } from "../../../support/errors.js";
import { reportUrgently } from "../../../support/progress.js";
import type { RemoteContext } from "../../../transport/remote/context.js";
import { ProxyFailure, summarize } from "../errors/classify.js";
import type { CaBundle } from "./certificates.js";
import { ConnectTimeout, exchange, ProxyRefusal } from "./exchange.js";
import { chooseProxy, describeProxy } from "./proxy.js";
import { buildQueryString, type HttpRequest, HttpResponse } from "./sdk-basics.js";
import { StallWatch } from "./stall-watch.js";

const CONNECT_TIMEOUT_MS = 5000;
/** Node gives up each of a host's addresses but the last after 250 ms, which a distant host or a slow line can exceed. */
const SLOW_ADDRESS_MS = 3000;

/** A proxy that has worked may still cut every upload. */
const FAILURES_TO_BYPASS = 3;

/** Carries the requests of the AWS SDK's clients, for S3 and for credentials: proxies, certificates and time-outs. */
export class HttpHandler {
  readonly #context: RemoteContext;
  readonly #timeoutMs: number;
  readonly #watch: StallWatch;
  readonly #loadCaBundle: () => Promise<SecureContext | undefined>;
  readonly #agents = new Map<string, Agent>();
  /** For each origin, the way that has worked. */
  readonly #routes = new Map<string, "proxy" | "direct">();
  readonly #closing = new AbortController();
  /** Fires at {@link close}. */
  readonly closed: AbortSignal = anySignal(this.#closing.signal);
  /** Set once connecting has taken too long. Until then, a dead address costs little. */
  #isSlowNetwork = false;
  #failuresInARow = 0;

  /** @param timeoutMs 0 waits for ever */
  constructor(context: RemoteContext, timeoutMs: number, caBundle: CaBundle | undefined) {
    this.#context = context;
    this.#timeoutMs = timeoutMs;
    this.#watch = new StallWatch(timeoutMs);
    const warn = (text: string): void => context.options.monitor?.warning?.(text);
    this.#loadCaBundle = once(async () => caBundle && (await import("./certificates.js")).loadCaBundle(caBundle, warn));
  }

  async handle(request: HttpRequest, options: { abortSignal?: unknown } = {}): Promise<{ response: HttpResponse }> {
    const body = await this.#route(request, (options.abortSignal as AbortSignal | undefined) ?? this.closed);
    const headers = Object.fromEntries(Object.entries(body.headers).map(([name, value]) => [name, String(value)]));
    return {
      response: new HttpResponse({ statusCode: body.statusCode ?? 0, reason: body.statusMessage, headers, body }),
    };
  }

  /** Closes every socket. It is not called `destroy`, which the SDK's clients would call for one another. */
  close(): void {
    this.#closing.abort();
    for (const agent of this.#agents.values()) agent.destroy();
  }

  /** A variable may be meant for other programs or another network, so its proxy is bypassed until it has worked. */
  async #route(request: HttpRequest, signal: AbortSignal): Promise<IncomingMessage> {
    const target = new URL(`${request.protocol}//${request.hostname}${request.port ? `:${request.port}` : ""}`);
    const proxy = chooseProxy(this.#context, target);
    if (!proxy || this.#routes.get(target.origin) === "direct") return this.#send(request, target, null, signal);
    try {
      if (!proxy.url) throw new Error("it is not the address of an HTTP proxy");
      const reply = await this.#send(request, target, proxy.url, signal);
      // In a tunnel, only a proxy that inspects TLS can answer for itself, and it does so from the start.
      const mayBeFromProxy = target.protocol === "http:" || !(proxy.isRequired || this.#routes.has(target.origin));
      if (mayBeFromProxy && isFromGateway(reply)) {
        reply.destroy();
        throw new ProxyRefusal(reply.statusCode ?? 0, reply.statusMessage);
      }
      this.#routes.set(target.origin, "proxy");
      this.#failuresInARow = 0;
      return reply;
    } catch (cause) {
      throwIfAborted(signal.aborted ? signal : this.closed);
      const isGone =
        ++this.#failuresInARow === FAILURES_TO_BYPASS ||
        cause instanceof ProxyRefusal ||
        cause instanceof ConnectTimeout ||
        hasCode(cause, "ECONNREFUSED");
      if (proxy.isRequired || (this.#routes.has(target.origin) && !isGone)) throw new ProxyFailure(proxy, cause);
      const reply = await this.#send(request, target, null, signal).catch((direct: unknown) => {
        throw new ProxyFailure(proxy, cause, direct);
      });
      // The same answer without the proxy is not the proxy's.
      if (cause instanceof ProxyRefusal && cause.status === reply.statusCode && isFromGateway(reply)) return reply;
      if (this.#routes.get(target.origin) !== "direct") {
        const warning = `${target.origin} is reached directly, because ${describeProxy(proxy)} failed: ${summarize(cause)}.`;
        reportUrgently(this.#context.options.monitor, warning);
      }
      this.#routes.set(target.origin, "direct");
      return reply;
    }
  }

  async #send(request: HttpRequest, target: URL, proxy: URL | null, signal: AbortSignal): Promise<IncomingMessage> {
    const { method, headers, path, port, username, password, body } = request;
    const query = buildQueryString(request.query ?? {});
    const host = target.hostname.replace(/^\[|\]$/g, "");
    const secureContext = [target.protocol, proxy?.protocol].includes("https:")
      ? await this.#loadCaBundle()
      : undefined;
    const wasSlowNetwork = this.#isSlowNetwork;
    const options = {
      protocol: target.protocol,
      host,
      port,
      method,
      path: query ? `${path}?${query}` : path,
      // Without a length, a proxy's agent would send an empty body in chunks, which S3 refuses.
      headers: method === "POST" || method === "PUT" ? { "content-length": 0, ...headers } : headers,
      auth: username || password ? `${username ?? ""}:${password ?? ""}` : undefined,
      agent: await this.#agentFor(target, proxy, secureContext),
      ...(secureContext && { secureContext }),
      // In a tunnel to an IP address, Node would check the certificate against the proxy's name.
      ...(proxy && { checkServerIdentity: (_: string, peer: PeerCertificate) => checkServerIdentity(host, peer) }),
    };
    const limitMs = Math.max(CONNECT_TIMEOUT_MS, wasSlowNetwork ? this.#timeoutMs / 2 : 0);
    try {
      return await exchange({
        options,
        body: typeof body === "string" ? Buffer.from(body) : (body ?? Buffer.alloc(0)),
        connectTimeoutMs: Math.min(limitMs, this.#timeoutMs),
        watch: this.#watch,
        signal,
      });
    } catch (error) {
      const gaveUpEarly = error instanceof AggregateError && error.errors.some((each) => hasCode(each, "ETIMEDOUT"));
      this.#isSlowNetwork ||= gaveUpEarly || error instanceof ConnectTimeout;
      if (gaveUpEarly && !wasSlowNetwork) return this.#send(request, target, proxy, signal);
      throw error;
    }
  }

  async #agentFor(target: URL, proxy: URL | null, secureContext: SecureContext | undefined): Promise<Agent> {
    const addressMs = Math.ceil(Math.min(SLOW_ADDRESS_MS, 0.75 * this.#timeoutMs || SLOW_ADDRESS_MS));
    const options = {
      keepAlive: true,
      noDelay: true,
      ...(this.#isSlowNetwork && { autoSelectFamilyAttemptTimeout: addressMs }),
    };
    const key = `${target.protocol} ${proxy} ${this.#isSlowNetwork}`;
    const proxies = proxy && (await import("./proxy-agents.js"));
    // The signal ends connections that a proxy has not answered yet, which their agent does not keep track of.
    const toProxy = { ...options, secureContext, signal: this.closed };
    const agent =
      this.#agents.get(key) ??
      (proxy && proxies?.createProxyAgent(proxy, target, toProxy)) ??
      new (target.protocol === "https:" ? HttpsAgent : HttpAgent)(options);
    this.#agents.set(key, agent);
    return agent;
  }
}

/** Whether a reply seems not to be from an AWS service or its like, which mark their replies or give errors in XML. */
function isFromGateway({ statusCode = 0, headers }: IncomingMessage): boolean {
  const type = headers["content-type"] ?? "";
  const isMarked = ["x-amz-request-id", "x-amzn-requestid", "x-amzn-errortype"].some((name) => name in headers);
  if (isMarked || type.includes("/xml") || statusCode === 412) return false;
  return statusCode >= 400 || (type.includes("html") && !headers.etag);
}
