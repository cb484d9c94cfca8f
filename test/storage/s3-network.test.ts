import { X509Certificate } from "node:crypto";
import { createServer } from "node:net";
import { Readable } from "node:stream";
import { afterAll, describe, expect, test } from "vitest";
import { startForwardProxy } from "../support/forward-proxy.mjs";
import { freePort, sandbox, serve } from "../support/index.js";
import { listen } from "../support/loopback.mjs";
import { sendError } from "../support/s3-xml.mjs";
import { certificateAuthority, startTlsFront } from "../support/tls.mjs";
import { closing, failing, openDatabase, read } from "./s3-setup.js";

const box = await sandbox();
const owner = await box.user("owner", { key: false });
const authority = certificateAuthority();
const caFile = await owner.write("ca.pem", authority.cert);
const secure = await startTlsFront(box.double.port, authority.issue());
afterAll(() => secure.close());
const store = await box.store("s3", { quirks: {} });
await store.write("objects/a", "content");

const UNSET = Object.fromEntries(
  ["HTTPS_PROXY", "HTTP_PROXY", "NO_PROXY", "https_proxy", "http_proxy", "no_proxy", "AWS_CA_BUNDLE"].map((name) => [
    name,
    undefined,
  ]),
);
const TLS = { ...UNSET, AWS_ENDPOINT_URL: secure.url, AWS_CA_BUNDLE: caFile };
const PLAIN = { ...UNSET, AWS_ENDPOINT_URL: box.double.url };
const SCHEMES = [
  ["HTTPS_PROXY", TLS],
  ["HTTP_PROXY", PLAIN],
];
const withLogin = (url, login) => url.replace("//", `//${login}@`);

/** Writes and reads, and gives the warnings. */
async function use(env, options) {
  const database = await openDatabase(owner, store.url, { env, ...options });
  await database.writeFile("a", Buffer.from("content"));
  expect(String(await read(database, "a"))).toBe("content");
  return database.warnings;
}

describe("a private authority", () => {
  test("that is unknown names the setting", async () => {
    await expect(use({ ...TLS, AWS_CA_BUNDLE: undefined })).rejects.toMatchObject(
      failing("UNREACHABLE", /unable to verify the first certificate.*AWS_CA_BUNDLE/),
    );
  });

  test("is trusted through the profile or REQUESTS_CA_BUNDLE too", async () => {
    const AWS_CONFIG_FILE = await owner.write("config", "[default]\nca_bundle = ~/ca.pem\n");
    expect(await use({ ...TLS, AWS_CA_BUNDLE: undefined, AWS_CONFIG_FILE })).toEqual([]);
    expect(await use({ ...TLS, AWS_CA_BUNDLE: undefined, REQUESTS_CA_BUNDLE: caFile })).toEqual([]);
  });

  test.each([
    ["a BOM and CRLF", `\ufeff${authority.cert.replaceAll("\n", "\r\n")}`],
    ["UTF-16", Buffer.from(`\ufeff${authority.cert}`, "utf16le")],
    ["indented lines", authority.cert.replace(/^/gm, "  ")],
    ["another before it, and no line between", `# Ours\n${certificateAuthority().cert.trim()}${authority.cert}`],
    ["DER", new X509Certificate(authority.cert).raw],
  ])("is read from a file with %s", async (_, content) => {
    expect(await use({ ...TLS, AWS_CA_BUNDLE: await owner.write("saved.pem", content) })).toEqual([]);
  });

  test("does not vouch for another name or an expired certificate, in a tunnel or not", async () => {
    const proxy = closing(await startForwardProxy());
    for (const [issue, words] of [
      [{ hosts: ["localhost"] }, /ALTNAME_INVALID/],
      [{ days: -1 }, /has expired.*clock/],
    ]) {
      const { url } = closing(await startTlsFront(box.double.port, authority.issue(issue)));
      for (const through of ["", proxy.url]) {
        await expect(use(TLS, { endpoint: url, proxy: through })).rejects.toMatchObject(failing("UNREACHABLE", words));
      }
    }
  });

  test("adds to what Node trusts, and a bundle that cannot be read takes nothing away", async () => {
    const other = await owner.write("other.pem", certificateAuthority().cert);
    for (const [env, warning] of [
      [{ NODE_EXTRA_CA_CERTS: caFile, AWS_CA_BUNDLE: other }, /^(?!.*warning)/s],
      [{ NODE_OPTIONS: "--use-openssl-ca", SSL_CERT_FILE: caFile, AWS_CA_BUNDLE: other }, /^(?!.*warning)/s],
      [{ NODE_EXTRA_CA_CERTS: caFile, AWS_CA_BUNDLE: box.path() }, /which AWS_CA_BUNDLE names, is not used: ENOENT/],
    ]) {
      const { stderr } = await owner.withEnv({ ...TLS, ...env }).tryGit("ls-remote", `s3://${store.bucket}/empty`);
      expect(stderr).toContain("[NO_REMOTE_REPOSITORY]");
      expect(stderr).toMatch(warning);
    }
  });
});

describe.each(SCHEMES)("%s", (variable, base) => {
  test("is obeyed, with a password, without a scheme, or over TLS", async () => {
    const locked = closing(await startForwardProxy({ login: "me:p@ss%" }));
    const overTls = closing(await startForwardProxy({ identity: authority.issue() }));
    for (const value of [withLogin(locked.url, "me:p%40ss%").replace("http://", ""), overTls.url]) {
      expect(await use({ ...base, AWS_CA_BUNDLE: caFile, [variable]: value })).toEqual([]);
    }
    // One tunnel serves both requests.
    const methods = base === TLS ? ["CONNECT"] : ["PUT", "GET"];
    for (const { requests } of [locked, overTls]) expect(requests.map(({ method }) => method)).toEqual(methods);
  });

  test("is gone round with one warning if it fails, and its password is not shown", async () => {
    const locked = closing(await startForwardProxy({ login: "me:other" }));
    const broken = Object.assign(closing(await startForwardProxy()), { refuse: 503 });
    const silent = closing(await listen(createServer()));
    for (const [url, words] of [
      [`http://127.0.0.1:${await freePort()}`, /ECONNREFUSED/],
      [locked.url, /407 Proxy Authentication Required/],
      [broken.url, /503/],
      [silent.url, /in time|stalled/],
      ["socks5://127.0.0.1:1", /not the address of an HTTP proxy/],
    ]) {
      const warnings = await use({ ...base, [variable]: withLogin(url, "me:hunter2") }, { timeout: 2 });
      expect(warnings).toEqual([expect.stringMatching(new RegExp(`reached directly.* in ${variable} failed`))]);
      expect(warnings[0]).toMatch(words);
      expect(warnings[0]).not.toContain("hunter2");
    }
  });

  test("carries a long upload, and shows no secret when DEBUG is set", async () => {
    const proxy = closing(await startForwardProxy({ login: "me:hunter2" }));
    const env = { ...base, [variable]: withLogin(proxy.url, "me:hunter2") };
    const database = await openDatabase(owner, store.url, { env });
    await database.writeFile("long", Readable.from([Buffer.alloc(2 ** 24 + 1)]));
    expect([database.warnings, (await store.read("objects/long")).length]).toEqual([[], 2 ** 24 + 1]);
    const { stderr } = await owner.withEnv({ ...env, DEBUG: "*" }).tryGit("ls-remote", `s3://${store.bucket}/empty`);
    expect(stderr).toContain("[NO_REMOTE_REPOSITORY]");
    expect(stderr).not.toMatch(/hunter2|authorization/i);
  });

  test("and the direct way are both named if both fail", async () => {
    const proxy = closing(await startForwardProxy());
    const endpoint = base.AWS_ENDPOINT_URL.replace(/\d+$/, await freePort());
    await expect(use({ ...base, [variable]: proxy.url }, { endpoint })).rejects.toMatchObject(
      failing("UNREACHABLE", /through the proxy .*502.*nor directly .*ECONNREFUSED/),
    );
  });

  test("yields to the setting, which is never gone round", async () => {
    const [fromEnv, fromSetting] = [closing(await startForwardProxy()), closing(await startForwardProxy())];
    const env = { ...base, [variable]: fromEnv.url };
    await use(env, { proxy: "" });
    await use({ ...env, NO_PROXY: "*" }, { proxy: fromSetting.url });
    expect([fromEnv.requests.length, fromSetting.requests.length > 0]).toEqual([0, true]);
    fromSetting.refuse = 407;
    await expect(use(env, { proxy: withLogin(fromSetting.url, "me:hunter2") })).rejects.toMatchObject(
      failing("UNREACHABLE", /^(?!.*hunter2).*in packhorse.proxy .*407.*a user name and a password/),
    );
    await expect(use(env, { proxy: "socks5://127.0.0.1:1" })).rejects.toMatchObject({ code: "INVALID_SETTING" });
  });
});

test.each([
  [{ NO_PROXY: "*" }, false],
  [{ NO_PROXY: "example.com, .LOCALHOST" }, false],
  [{ no_proxy: `localhost:${box.double.port}` }, false],
  [{ NO_PROXY: "localhost:1,host," }, true],
  [{ NO_PROXY: "localhost", no_proxy: "other" }, true],
  [{ http_proxy: "" }, false],
  [{ REQUEST_METHOD: "GET" }, false],
])("with %j, HTTP_PROXY is used: %s", async (env, isUsed) => {
  const proxy = closing(await startForwardProxy());
  await use({ ...PLAIN, HTTP_PROXY: proxy.url, ...env }, { endpoint: `http://localhost:${box.double.port}` });
  expect(proxy.requests.length > 0).toBe(isUsed);
});

describe("the environment's proxy is gone round", () => {
  const WARNING = [expect.stringContaining("reached directly")];
  const answering = (status, type) => (req, res) =>
    req.resume().on("end", () => res.writeHead(status, { "content-type": type }).end("Blocked"));

  test.each([
    [500, "text/plain"],
    [404, "text/plain"],
    [403, "application/json"],
  ])("if it answers %d in %s", async (status, type) => {
    const proxy = closing(await serve(answering(status, type)));
    expect(await use({ ...PLAIN, HTTP_PROXY: proxy.url })).toEqual(WARNING);
  });

  test("if it inspects TLS and shows a page of its own", async () => {
    const page = closing(await serve(answering(403, "text/html")));
    const inspector = closing(await startTlsFront(page.port, authority.issue()));
    const proxy = Object.assign(closing(await startForwardProxy()), { tunnelTo: inspector.port });
    expect(await use({ ...TLS, HTTPS_PROXY: proxy.url })).toEqual(WARNING);
  });

  test("if it passes reads and cuts every upload", async () => {
    const proxy = closing(await serve((req, res) => (req.method === "GET" ? sendError(res, 404) : res.destroy())));
    const database = await openDatabase(owner, store.url, { env: { ...PLAIN, HTTP_PROXY: proxy.url } });
    expect(await database.open("none")).toBeNull();
    await database.writeFile("uploaded", Buffer.from("content"));
    expect([String(await store.read("objects/uploaded")), database.warnings]).toEqual(["content", WARNING]);
  });

  test("but not for an answer that the store gives without it too", async () => {
    const [gateway, proxy] = [closing(await serve(answering(413, "text/html"))), closing(await startForwardProxy())];
    const database = await openDatabase(owner, store.url, {
      env: { ...PLAIN, HTTP_PROXY: proxy.url },
      endpoint: gateway.url,
    });
    await expect(database.open("a")).rejects.toMatchObject(failing("STORE_FAILED", /413/));
    expect(database.warnings).toEqual([]);
  });
});

test("git pushes and clones through remote.NAME.proxy, with s3:// and amazon-s3:// URLs", async () => {
  const { AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY } = owner.env;
  await owner.write("jgit", `accesskey=${AWS_ACCESS_KEY_ID}\nsecretkey=${AWS_SECRET_ACCESS_KEY}\n`);
  const repo = (await owner.init()).withEnv(TLS);
  const id = await repo.commit();
  await repo.git("config", "packhorse.gpg", "false");
  for (const [name, url] of Object.entries({ s3: "s3://", jgit: "amazon-s3://jgit@" })) {
    const proxy = closing(await startForwardProxy());
    await repo.git("remote", "add", name, `${url}${store.bucket}/${name}`);
    await repo.git("config", `remote.${name}.proxy`, proxy.url);
    await repo.git("push", name, "main");
    expect(await repo.git("ls-remote", name)).toContain(id);
    expect(proxy.requests).toContainEqual({ method: "CONNECT", target: `127.0.0.1:${secure.port}` });
  }
});

test("a proxy that never answers does not keep git waiting", async () => {
  const silent = closing(await listen(createServer()));
  const { stderr } = await owner
    .withEnv({ ...TLS, HTTPS_PROXY: silent.url })
    .tryGit("-c", "packhorse.timeout=2", "ls-remote", `s3://${store.bucket}/empty`);
  expect(stderr).toMatch(/reached directly.*\[NO_REMOTE_REPOSITORY]/s);
});

test("a refusal that comes before the upload has ended is reported as that", async () => {
  const { url } = closing(await serve((_, res) => sendError(res, 403)));
  const database = await openDatabase(owner, store.url, { env: PLAIN, endpoint: url });
  await expect(database.writeFile("a", Buffer.alloc(2 ** 24))).rejects.toMatchObject({ code: "ACCESS_DENIED" });
});
