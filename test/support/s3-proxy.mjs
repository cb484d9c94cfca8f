// A loopback proxy in front of an S3 server: it meters traffic, adds latency and injects faults.
// It also serves as JGit's HTTP proxy: http://BUCKET.s3.test/KEY becomes /BUCKET/KEY.
import { once } from "node:events";
import http from "node:http";
import { pipeline } from "node:stream/promises";
import { setTimeout as sleep } from "node:timers/promises";
import { readBody, serve } from "./loopback.mjs";
import { sendError } from "./s3-xml.mjs";

/**
 * @typedef {object} Rule Every field is optional. The first rule that matches a request acts on it.
 * @property {string} method
 * @property {string | RegExp} path Part of, or a pattern for, the decoded `/BUCKET/KEY`.
 * @property {boolean} conditional Whether it has If-Match or If-None-Match.
 * @property {(request) => boolean} when
 * @property {number} skip Let this many matches pass first.
 * @property {number} times Act this many times; by default, always.
 * @property {(request) => unknown} before Awaited once the whole request is here, before anything else.
 * @property {number} status Answer with this error, and forward nothing.
 * @property {string} code The S3 code of that error, if not the usual one.
 * @property {{ status?: number, headers?: object, body?: string }} answer Answer with this, and forward nothing.
 * @property {boolean} drop Cut the connection, and forward nothing.
 * @property {boolean} stall Never answer, and forward nothing. With `cut`: fall silent in place of cutting.
 * @property {(request) => unknown} after Awaited once the server has acted, before the client hears of it.
 * @property {boolean | number} lose Forward, then cut the connection (true) or answer with this status.
 * @property {number} cut Send only this many bytes of the reply's body, then cut the connection.
 */

function matches(rule, request) {
  const { method, path, conditional, when } = rule;
  if (method && method !== request.method) return false;
  if (path && !(path instanceof RegExp ? path.test(request.path) : request.path.includes(path))) return false;
  if (conditional !== undefined && conditional !== request.conditional) return false;
  if (when && !when(request)) return false;
  return rule.seen++ >= (rule.skip ?? 0) && rule.hits < (rule.times ?? Infinity);
}

function describe(req) {
  const url = req.url.replace(/^http:\/\/([^/]+)\.s3\.test(?=\/)/, "/$1");
  const { method, headers } = req;
  const path = decodeURIComponent(url.split("?")[0]);
  const conditional = "if-match" in headers || "if-none-match" in headers;
  return { method, url, path, bucket: path.split("/")[1], headers, conditional, status: undefined, up: 0, down: 0 };
}

/** @param {number | ((request) => number)} upstream The S3 server's loopback port. */
export async function startProxy(upstream) {
  const agent = new http.Agent({ keepAlive: true, noDelay: true });
  let rules = [];
  let hookErrors = [];

  function forward(req, request) {
    const port = typeof upstream === "function" ? upstream(request) : upstream;
    const { method, url: path } = request;
    const headers = path === req.url ? req.headers : { ...req.headers, host: `127.0.0.1:${port}` };
    return http.request({ host: "127.0.0.1", port, agent, method, path, headers }).on("error", () => {});
  }

  /** A rule must not be spent on a kept connection that the server has closed meanwhile. */
  async function forwardWhole(req, request) {
    const out = forward(req, request).end(request.body);
    try {
      return (await once(out, "response"))[0];
    } catch (error) {
      if (!out.reusedSocket || !["ECONNRESET", "EPIPE"].includes(error.code)) throw error;
      return forwardWhole(req, request);
    }
  }

  async function pass(req, res, request) {
    const out = forward(req, request);
    req.on("error", () => out.destroy());
    req.on("data", (chunk) => (request.up += chunk.length)).pipe(out);
    const [reply] = await once(out, "response");
    request.status = reply.statusCode;
    res.writeHead(reply.statusCode, reply.rawHeaders);
    reply.on("data", (chunk) => (request.down += chunk.length));
    await pipeline(reply, res);
  }

  async function runHook(hook, request) {
    try {
      await hook?.(request);
    } catch (error) {
      hookErrors.push(error);
    }
  }

  async function interfere(req, res, request, rule) {
    const fail = (status) => {
      request.status = status;
      sendError(res, status, rule.code);
    };
    request.body = await readBody(req);
    request.up = request.body.length;
    await runHook(rule.before, request);
    if (rule.status) return fail(rule.status);
    if (rule.answer) return res.writeHead(rule.answer.status ?? 200, rule.answer.headers).end(rule.answer.body);
    if (rule.drop) return req.socket.destroy();
    if (rule.stall && rule.cut === undefined) return;
    const reply = await forwardWhole(req, request);
    const body = (await readBody(reply)).subarray(0, rule.cut);
    request.status = reply.statusCode;
    await runHook(rule.after, request);
    if (rule.lose) return rule.lose === true ? req.socket.destroy() : fail(rule.lose);
    request.down = body.length;
    res.writeHead(reply.statusCode, reply.rawHeaders);
    if (rule.cut === undefined) return res.end(body);
    res.flushHeaders();
    res.write(body, () => rule.stall || req.socket.destroy());
  }

  const server = await serve(async (req, res) => {
    const request = describe(req);
    proxy.requests.push(request);
    const rule = rules.find((candidate) => matches(candidate, request));
    if (rule) rule.hits++;
    if (proxy.latency) await sleep(proxy.latency);
    await (rule ? interfere(req, res, request, rule) : pass(req, res, request));
  });

  const proxy = {
    port: server.port,
    url: server.url,
    /** Milliseconds added to each request. */
    latency: 0,
    /** Every request since the last reset: { method, url, path, bucket, headers, conditional, status, up, down }. */
    requests: [],

    /** Adds a {@link Rule}, and returns it with a count of `hits` and a `remove()`. */
    rule(spec) {
      const rule = { ...spec, seen: 0, hits: 0, remove: () => (rules = rules.filter((other) => other !== rule)) };
      rules.push(rule);
      return rule;
    },

    /** Runs `action`, and returns its result with the requests and the bytes that passed meanwhile. */
    async meter(action) {
      const start = proxy.requests.length;
      const result = await action();
      const requests = proxy.requests.slice(start);
      const total = (field) => requests.reduce((sum, request) => sum + request[field], 0);
      return { result, requests, up: total("up"), down: total("down") };
    },

    /** Forgets rules, latency and requests. Throws what a hook threw, so that its failure is never silent. */
    reset() {
      const errors = hookErrors;
      rules = [];
      hookErrors = [];
      proxy.requests = [];
      proxy.latency = 0;
      if (errors.length > 0) throw errors[0];
    },

    async close() {
      await server.close();
      agent.destroy();
    },
  };
  return proxy;
}
