// Git hosts behind real servers, and a tap on the line to them.
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { expect } from "vitest";
import { httpBackend } from "../sdk/servers.js";
import { GitHostStore } from "../support/git-host-store.mjs";
import { join, listen } from "../support/loopback.mjs";

export const PASSWORD = "correct-horse-battery";
export const LOGIN = `member:${PASSWORD}`;

export const withLogin = (url, login = LOGIN) => url.replace("://", `://${login}@`);

/** A line to a loopback port. `during(work)` gives the connections that `work` made, and all that passed either way. */
export async function startTap(box, port) {
  let seen = { ends: [], chunks: [] };
  const server = createServer({ noDelay: true, allowHalfOpen: true }, (near) => {
    const far = connect({ host: "127.0.0.1", port, noDelay: true, allowHalfOpen: true });
    const { ends, chunks } = seen;
    ends.push(once(near, "close").catch(() => {}));
    for (const socket of [near, far]) socket.on("data", (chunk) => chunks.push(chunk));
    join(near, far);
  });
  const line = await listen(server);
  box.closeLater(line);
  return {
    ...line,
    async during(work) {
      seen = { ends: [], chunks: [] };
      await work();
      await Promise.all(seen.ends);
      return { connections: seen.ends.length, bytes: Buffer.concat(seen.chunks) };
    },
  };
}

/** `git http-backend` for every repository of the sandbox. `requests` has those that it got, and may be emptied. */
export async function startHttpHost(box, { login, ...options } = {}) {
  const requests = [];
  const onRequest = (request) => void requests.push(request);
  const server = await httpBackend(await box.user("host", { key: false }), box.dir, { login, onRequest, ...options });
  box.closeLater(server);
  return { ...server, requests };
}

/** A repository with one commit, whose origin is a new, empty repository on a host. */
export async function beforeFirstPush(box, user, options) {
  const [store, repo] = await Promise.all([GitHostStore.create(box, options), user.init()]);
  await repo.commit();
  await repo.git("remote", "add", "origin", store.url);
  return { store, repo };
}

/** What a command that must fail says. */
export async function complaintOf(running) {
  const { code, stdout, stderr } = await running;
  expect(code, stderr).not.toBe(0);
  expect(stderr).not.toMatch(/^\s+at /m);
  return stderr + stdout;
}
