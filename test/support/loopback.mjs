import { randomInt } from "node:crypto";
import { once } from "node:events";
import http from "node:http";

/** Serves `handler` on a free loopback port. A handler that throws cuts its connection. */
export async function serve(handler, wantedPort = 0) {
  const server = http.createServer({ noDelay: true, requestTimeout: 0, keepAliveTimeout: 0 }, async (req, res) => {
    try {
      await handler(req, res);
    } catch {
      req.socket.destroy();
    }
  });
  await once(server.listen(wantedPort, "127.0.0.1"), "listening");
  const { port } = server.address();
  return {
    port,
    url: `http://127.0.0.1:${port}`,
    async close() {
      const closed = once(server.close(), "close");
      server.closeAllConnections();
      await closed;
    },
  };
}

/**
 * A loopback port that was ours a moment ago, and on which nothing listens now. It lies below those that the system
 * hands out, so that no other test's socket gets it meanwhile.
 */
export async function freePort() {
  try {
    const server = await serve(() => {}, randomInt(10_000, 32_768));
    await server.close();
    return server.port;
  } catch (error) {
    if (error.code !== "EADDRINUSE") throw error;
    return freePort();
  }
}

export async function readBody(req) {
  return Buffer.concat(await req.toArray());
}

/** Puts any kind of server on a free loopback port. Closing it cuts its connections. */
export async function listen(server, scheme = "http") {
  const sockets = new Set();
  server.on("connection", (socket) => {
    sockets.add(socket);
    socket.on("error", () => {}).once("close", () => sockets.delete(socket));
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const { port } = server.address();
  return {
    port,
    url: `${scheme}://127.0.0.1:${port}`,
    async close() {
      server.close();
      for (const socket of sockets) socket.destroy();
    },
  };
}

/** Passes bytes both ways, through `filter()` if there is one. A side that breaks cuts the other. */
export function join(one, other, filter) {
  for (const [from, to] of [
    [one, other],
    [other, one],
  ]) {
    (filter ? from.pipe(filter(from === one)) : from).pipe(to);
    from.on("error", () => {}).once("close", () => from.readableEnded || to.destroy());
  }
}
