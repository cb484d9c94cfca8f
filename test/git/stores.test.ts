import { randomBytes } from "node:crypto";
import { readFile } from "node:fs/promises";
import { describe, expect, test } from "vitest";
import { STORE_KINDS, sandbox } from "../support/index.js";

const MiB = 1 << 20;
const box = await sandbox();
const owner = await box.user();

async function contents(store) {
  return new Map(await Promise.all((await store.list()).map(async (path) => [path, await store.read(path)])));
}

async function expectRoundTrip(user, pushUrl, cloneUrl = pushUrl) {
  const repo = await user.init();
  const id = await repo.commit();
  await repo.git("push", pushUrl, "main");
  expect(await (await user.clone(cloneUrl)).rev("HEAD")).toBe(id);
}

describe.each(STORE_KINDS)("on %s", (kind) => {
  async function published(files) {
    const [repo, store] = [await owner.init(), await box.store(kind)];
    await repo.commit("first", files);
    await repo.git("remote", "add", "origin", store.url);
    await repo.git("push", "--set-upstream", "origin", "main");
    return { repo, store };
  }

  async function fourClonesAhead(store) {
    const clones = await Promise.all([1, 2, 3, 4].map(() => owner.clone(store.url)));
    const ids = [];
    for (const clone of clones) ids.push(await clone.commit());
    return { clones, ids };
  }

  test("of four clones that push one branch at once, exactly one succeeds", async () => {
    const { repo, store } = await published();
    const { clones, ids } = await fourClonesAhead(store);
    const results = await Promise.all(clones.map((clone) => clone.tryGit("push")));
    const winners = ids.filter((_, index) => results[index].code === 0);
    expect(winners).toHaveLength(1);
    for (const { stderr } of results.filter(({ code }) => code !== 0)) expect(stderr).toMatch(/rejected/);
    await repo.git("pull");
    expect(await repo.rev("HEAD")).toBe(winners[0]);
  });

  test("four clones push four branches at once, and all land", async () => {
    const { store } = await published();
    const { clones, ids } = await fourClonesAhead(store);
    await Promise.all(clones.map((clone, index) => clone.git("push", "origin", `main:topic/${index}`)));
    const mirror = await owner.clone(store.url, "--mirror");
    expect(Object.values(await mirror.refs("refs/heads/topic"))).toEqual(ids);
    await mirror.fsck();
  });

  test("a repository of several parts comes back whole, and one more commit uploads kilobytes", async () => {
    const large = randomBytes(17 * MiB);
    const { repo, store } = await published({ large });
    const before = await contents(store);
    await repo.commit();
    const { up } = await box.proxy.meter(() => repo.git("push"));
    const written = [...(await contents(store))].filter(([path, bytes]) => !before.get(path)?.equals(bytes));
    expect(written.reduce((sum, [, bytes]) => sum + bytes.length, 0)).toBeLessThan(16 << 10);
    expect(up).toBeLessThan(16 << 10);
    const clone = await owner.clone(store.url);
    expect((await readFile(`${clone.dir}/large`)).equals(large)).toBe(true);
  });

  test("gpg=false stores plaintext, and needs no key", async () => {
    const user = await box.user("keyless", { key: false });
    const store = await box.store(kind);
    await user.git("config", "--global", "packhorse.gpg", "false");
    await expectRoundTrip(user, store.url);
    const [part] = await store.list("objects/bundle/");
    expect((await store.read(part)).toString()).toMatch(/^# v2 git bundle\n/);
  });
});

describe("URLs", () => {
  test("a bucket with no prefix, with or without a slash", async () => {
    const store = await box.store("s3", { prefix: "" });
    await expectRoundTrip(owner, store.url, `${store.url}/`);
    expect(await store.keys()).toContain("manifest");
  });

  test("a trailing slash names the same prefix, and so does packhorse::", async () => {
    const store = await box.store("s3", { prefix: "team/é + project.git" });
    await expectRoundTrip(owner, `${store.url}/`, `packhorse::${store.url}`);
    expect(await store.list()).toContain("manifest");
    expect(await store.list()).toHaveLength((await store.keys()).length);
  });

  test("prefixes that begin alike are separate", async () => {
    const { url } = await box.store("s3");
    await expectRoundTrip(owner, `${url}-two`);
    await expectRoundTrip(owner, url);
  });

  test("a two-letter profile gives the credentials and the region", async () => {
    const store = await box.store("s3");
    const { AWS_ACCESS_KEY_ID: id, AWS_SECRET_ACCESS_KEY: secret } = owner.env;
    const user = owner.withEnv({
      AWS_ACCESS_KEY_ID: undefined,
      AWS_SECRET_ACCESS_KEY: undefined,
      AWS_REGION: undefined,
      AWS_CONFIG_FILE: await owner.write("aws-config", "[profile ci]\nregion = eu-north-1\n"),
      AWS_SHARED_CREDENTIALS_FILE: await owner.write(
        "aws-credentials",
        `[ci]\naws_access_key_id = ${id}\naws_secret_access_key = ${secret}\n`,
      ),
    });
    const { requests } = await box.proxy.meter(() => expectRoundTrip(user, store.url.replace("//", "//ci@")));
    expect(requests[0].headers.authorization).toContain("/eu-north-1/");
  });

  test("a bare path after packhorse:: is a folder", async () => {
    const store = await box.store("dir");
    await expectRoundTrip(owner, `packhorse::${store.dir}`, `${store.url}/`);
  });
});
