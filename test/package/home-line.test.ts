// All that a hard set-up has at once: the newest git and GnuPG, locked keys, TLS with a private authority, a proxy
// and a slow line, with default settings.
import { randomBytes } from "node:crypto";
import { afterAll, expect, test } from "vitest";
import { startForwardProxy } from "../support/forward-proxy.mjs";
import { sandbox } from "../support/index.js";
import { pack, projectWith } from "../support/install.js";
import { startMinio } from "../support/minio.mjs";
import { programsOf } from "../support/programs.mjs";
import { startSlowLine } from "../support/slow-line.mjs";
import { ServerStore } from "../support/stores.mjs";
import { certificateAuthority } from "../support/tls.mjs";

const MIB = 1 << 20;
const PASSPHRASE = "correct horse";

const box = await sandbox();
const installed = await projectWith(box, await pack(box));
const authority = certificateAuthority();
const minio = await startMinio({ tls: { ...authority.issue(), ca: authority.cert } });
const proxy = await startForwardProxy();
const line = await startSlowLine(proxy.port, 1_000_000);
afterAll(() => Promise.all([minio, proxy, line].map((server) => server.close())));

/** Answers as a person at a graphical pinentry would, and notes each time that it was asked. */
const PINENTRY = `#!/bin/sh
echo OK
while read -r command _; do
  [ "$command" = GETPIN ] && echo asked >>"$0.log" && echo "D ${PASSPHRASE}"
  echo OK
  [ "$command" = BYE ] && exit
done
`;

async function member(name) {
  const user = await box.user(name, { key: false });
  Object.assign(user.env, {
    PATH: user.env.PATH.replace(box.bin, `${installed.bin}:${programsOf("newest")}`),
    AWS_ENDPOINT_URL: minio.url,
    AWS_REGION: undefined,
    AWS_CA_BUNDLE: await user.write("authority.pem", authority.cert),
    HTTPS_PROXY: `http://127.0.0.1:${line.port}`,
  });
  const pinentry = await user.write("pinentry", PINENTRY, { mode: 0o755 });
  await user.write(".gnupg/gpg-agent.conf", `pinentry-program ${pinentry}\n`);
  user.fingerprint = await user.generateKey({ passphrase: PASSPHRASE });
  await user.output("gpgconf", ["--reload", "gpg-agent"]);
  return user;
}

test("20 MiB go up a line of 1 MB/s, and a second member clones them", async () => {
  const [owner, colleague] = [await member("owner"), await member("colleague")];
  const store = await ServerStore.create(minio.url, "backups", "project", authority.cert);
  const repo = await owner.init();
  for (let index = 0; index < 5; index++) await repo.commit(undefined, { [`data-${index}`]: randomBytes(4 * MIB) });
  await repo.git("remote", "add", "origin", store.url);
  const pushed = await repo.tryGit("push", "-u", "origin", "main");
  expect(pushed.code, pushed.stderr).toBe(0);
  expect(pushed.stderr).not.toContain("warning");

  const key = await owner.write("colleague.asc", await colleague.publicKey());
  const [, trust] = /trust=(\w+)/.exec(await repo.git("packhorse", "members", "add", "origin", key));
  const clone = await colleague.clone(store.url, "-c", `remote.origin.trust=${trust}`);
  await clone.fsck();
  expect(await clone.rev("HEAD")).toBe(await repo.rev("HEAD"));

  // Each way once: no part was given up and sent again.
  for (const bytes of [line.up, line.down]) expect(Math.floor(bytes / MIB)).toBe(20);
  for (const user of [owner, colleague]) expect(await user.output("cat", ["pinentry.log"])).toContain("asked");
  await store.close();
});
