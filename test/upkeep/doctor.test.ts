import { expect, test } from "vitest";
import { freePort, sandbox } from "../support/index.js";
import { published, report, snapshotOf } from "./setup.js";

const box = await sandbox();
const [owner, keyless] = await Promise.all([box.user(), box.user("keyless", { key: false })]);

/** The checks that are not ok, as { name: code or status }. */
async function findings(shell, remote, code) {
  const { checks } = await report(shell, `doctor ${remote}`.trim(), code);
  return Object.fromEntries(
    checks.filter((one) => one.status !== "ok").map((one) => [one.name, one.code ?? one.status]),
  );
}

test("a healthy vault passes every check, and only the probe is written", async () => {
  const { repo } = await published(box, owner, "s3");
  const { result, requests } = await box.proxy.meter(() => findings(repo, "origin", 0));
  expect(result).toEqual({});
  const written = requests.filter(({ method }) => method !== "GET").map(({ path }) => /\w+(?=\?|$)/.exec(path)[0]);
  expect(new Set(written)).toEqual(new Set(["probe"]));
  expect(await findings(owner, "", 0)).toEqual({});
});

test("it keeps going after a failure, and gives each remedy", async () => {
  const store = await box.store("s3", { quirks: { conditions: "ignore" } });
  const { code, stdout } = await keyless.tryGit("packhorse", "doctor", store.url);
  expect(code).toBe(3);
  expect(stdout).toMatch(/FAILED +key .*gpg --quick-generate-key/);
  expect(stdout).toMatch(/FAILED +write .*git -c packhorse.singleWriter=true/);
  const repo = await owner.init();
  await repo.git("config", "packhorse.singleWriter", "true");
  await repo.git("config", "gpg.program", box.path("no-gpg"));
  expect(await findings(repo, store.url, 3)).toEqual({ keyring: "GPG_MISSING", key: "GPG_MISSING", write: "warning" });
  expect(await findings(keyless, "no-such-remote", 3)).toEqual({ remote: "INVALID_ARGUMENT", key: "KEY_NOT_FOUND" });
});

test("it tells credentials, permissions and the network apart", async () => {
  const { repo, store } = await published(box, owner, "s3", { quirks: {} });
  const anonymous = repo.withEnv({ AWS_ACCESS_KEY_ID: undefined, AWS_SECRET_ACCESS_KEY: undefined });
  expect(await findings(anonymous, "origin", 3)).toMatchObject({ read: "NO_CREDENTIALS", list: "skipped" });
  const offline = repo.withEnv({ AWS_ENDPOINT_URL: `http://127.0.0.1:${await freePort()}` });
  expect(await findings(offline, "origin", 3)).toMatchObject({ read: "UNREACHABLE", write: "skipped" });
  Object.assign(store.quirks, { readOnly: true, denyList: true });
  expect(await findings(repo, "origin", 3)).toEqual({ list: "ACCESS_DENIED", write: "ACCESS_DENIED" });
});

test("another tool's layout is named, and gets no probe", async () => {
  const config = { "packhorse.layout": "walk", "packhorse.gpg": "false" };
  const { repo, store } = await published(box, owner, "dir", { config });
  const before = await snapshotOf(store);
  expect(await findings(repo, "origin", 0)).toMatchObject({ vault: "skipped", write: "skipped" });
  for (const command of ["status", "gc", "verify", "repair"]) {
    expect((await report(repo, `${command} origin`, 1)).error.message).toMatch(/walk layout.*migrate origin/);
  }
  expect(await snapshotOf(store)).toEqual(before);
});
