import { connect, createServer } from "node:net";
import { Transform } from "node:stream";
import { join, listen } from "./loopback.mjs";

/**
 * A line to a loopback port, which all its connections share, with `bytesPerSecond` in each direction. Gives
 * `{ port, close, up, down, stallAfter }`: the bytes so far, and the total at which the line falls silent, if set.
 */
export async function startSlowLine(upstreamPort, bytesPerSecond) {
  const freeAt = { up: 0, down: 0 };
  const throttle = (isUp) => {
    const direction = isUp ? "up" : "down";
    return new Transform({
      transform(chunk, _, done) {
        if (line.up + line.down >= line.stallAfter) return;
        line[direction] += chunk.length;
        const now = performance.now();
        freeAt[direction] = Math.max(now, freeAt[direction]) + (1000 * chunk.length) / bytesPerSecond;
        setTimeout(done, freeAt[direction] - now, null, chunk);
      },
    });
  };
  const server = createServer({ noDelay: true, allowHalfOpen: true }, (socket) =>
    join(socket, connect({ host: "127.0.0.1", port: upstreamPort, noDelay: true, allowHalfOpen: true }), throttle),
  );
  const line = { ...(await listen(server)), up: 0, down: 0, stallAfter: Infinity };
  return line;
}
