// An HTTP proxy as offices have them: it opens tunnels, and passes plain requests on. It only ever connects to loopback,
// at the port that was asked for, whatever the host's name.
import http from "node:http";
import https from "node:https";
import { connect } from "node:net";
import { join, listen } from "./loopback.mjs";

/**
 * Gives `{ port, url, close, requests, refuse }`. `requests` has `{ method, target }` for each; set `refuse` to a status
 * to answer everything with it, or `tunnelTo` to a port to lead every tunnel there.
 * @param {{ login?: string, identity?: object }} options `login` is USER:PASSWORD; `{ cert, key }` make it speak TLS.
 */
export async function startForwardProxy({ login, identity } = {}) {
  const options = { noDelay: true, requestTimeout: 0, keepAliveTimeout: 0 };
  const server = identity ? https.createServer({ ...options, ...identity }) : http.createServer(options);
  const agent = new http.Agent({ keepAlive: true, noDelay: true });

  function refusalOf({ method, url, headers }) {
    proxy.requests.push({ method, target: url });
    const isKnown = !login || headers["proxy-authorization"] === `Basic ${Buffer.from(login).toString("base64")}`;
    return proxy.refuse ?? (isKnown ? undefined : 407);
  }

  server.on("connect", (req, socket, head) => {
    const answer = (status) => `HTTP/1.1 ${status} ${http.STATUS_CODES[status]}\r\n\r\n`;
    const refusal = refusalOf(req);
    socket.on("error", () => {});
    if (refusal) return socket.end(answer(refusal));
    const upstream = connect({
      host: "127.0.0.1",
      port: proxy.tunnelTo ?? Number(req.url.split(":").at(-1)),
      noDelay: true,
    });
    const fail = () => socket.end(answer(502));
    upstream.once("error", fail).once("connect", () => {
      upstream.off("error", fail).write(head);
      socket.write(answer(200));
      join(socket, upstream);
    });
  });

  server.on("request", (req, res) => {
    const page = (status) => res.writeHead(status, { "content-type": "text/html" }).end("<html>Proxy error</html>");
    const refusal = refusalOf(req);
    const [, port, path] = /^http:\/\/[^/]+:(\d+)(\/.*)$/.exec(req.url) ?? [];
    if (refusal || !port) return page(refusal ?? 400);
    const headers = Object.fromEntries(Object.entries(req.headers).filter(([name]) => !name.startsWith("proxy-")));
    const out = http.request({ host: "127.0.0.1", port, path, method: req.method, headers, agent }, (reply) => {
      reply.on("error", () => res.destroy()).pipe(res.writeHead(reply.statusCode, reply.rawHeaders));
    });
    out.on("error", () => (res.headersSent ? res.destroy() : page(502)));
    res.once("close", () => res.writableFinished || out.destroy());
    req.pipe(out);
  });
  server.once("close", () => agent.destroy());

  const proxy = { ...(await listen(server, identity ? "https" : "http")), requests: [], refuse: undefined };
  return proxy;
}
