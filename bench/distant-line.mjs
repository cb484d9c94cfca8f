import { connect, createServer } from "node:net";
import { listen } from "../test/support/loopback.mjs";
import { LATENCY_MS } from "./lab.mjs";

/**
 * A line that adds half of the delay in each direction, and does not limit the rate. Gives `{ port, close, up, down }`,
 * with the bytes so far, which may be reset.
 */
export async function startDistantLine(port) {
  const later = (action) => setTimeout(action, LATENCY_MS / 2);
  const server = createServer({ noDelay: true, allowHalfOpen: true }, (near) => {
    const far = connect({ host: "127.0.0.1", port, noDelay: true, allowHalfOpen: true });
    for (const [from, to, direction] of [
      [near, far, "up"],
      [far, near, "down"],
    ]) {
      from.on("data", (chunk) => {
        line[direction] += chunk.length;
        later(() => to.write(chunk));
      });
      from.on("end", () => later(() => to.end())).on("error", () => later(() => to.destroy()));
    }
  });
  const line = { ...(await listen(server)), up: 0, down: 0 };
  return line;
}
