import { createHash } from "node:crypto";
import { chmod, readFile } from "node:fs/promises";
import { join } from "node:path";
import { Readable } from "node:stream";
import { S3Client } from "@aws-sdk/client-s3";
import { afterAll, beforeEach, describe, expect, test } from "vitest";
import { resolveEndpoint } from "../../src/protocols/s3/endpoint.js";
import { startForwardProxy } from "../support/forward-proxy.mjs";
import { freePort, sandbox, serve } from "../support/index.js";
import { readBody } from "../support/loopback.mjs";
import { sendXml } from "../support/s3-xml.mjs";
import { certificateAuthority, startTlsFront } from "../support/tls.mjs";
import { closing, failing, openDatabase, read } from "./s3-setup.js";

const box = await sandbox();
const owner = await box.user("owner", { key: false });
const store = await box.store("s3", { quirks: { anyKey: true } });
await store.write("objects/a", "content");
const signerOf = ({ headers }) => /Credential=([^/]*)/.exec(headers.authorization ?? "")?.[1];
const inAnHour = () => new Date(Date.now() + 3_600_000).toISOString();

/** STS, SSO and a container's credentials service in one. A role's key is named after the role and who assumed it. */
let asked = [];
beforeEach(() => {
  asked = [];
});
const aws = await serve(async (req, res) => {
  const keys = (AccessKeyId) => ({ AccessKeyId, SecretAccessKey: "s", SessionToken: "t", Expiration: inAnHour() });
  const form = Object.fromEntries(new URLSearchParams(String(await readBody(req))));
  asked.push(form);
  if (req.url === "/machine") return res.end(JSON.stringify({ ...keys("machine"), Token: "t" }));
  if (req.url.startsWith("/federation/")) {
    const roleCredentials = {
      accessKeyId: "sso",
      secretAccessKey: "s",
      sessionToken: "t",
      expiration: Date.now() + 3e6,
    };
    return res.end(JSON.stringify({ roleCredentials }));
  }
  if (form.RoleArn === "forbidden") {
    return sendXml(res, 403, {
      ErrorResponse: { Error: { Code: "AccessDenied", Message: "Not authorized to perform it" } },
    });
  }
  const Credentials = keys(`${form.RoleArn}-by-${form.WebIdentityToken ?? signerOf(req)}`);
  sendXml(res, 200, { [`${form.Action}Response`]: { [`${form.Action}Result`]: { Credentials } } });
});
afterAll(() => aws.close());

const NO_KEYS = {
  AWS_ACCESS_KEY_ID: undefined,
  AWS_SECRET_ACCESS_KEY: undefined,
  AWS_ENDPOINT_URL: box.proxy.url,
  AWS_ENDPOINT_URL_STS: aws.url,
};
const EXPORTED = { AWS_ACCESS_KEY_ID: "exported", AWS_SECRET_ACCESS_KEY: "s" };
const MACHINE = { AWS_CONTAINER_CREDENTIALS_FULL_URI: `${aws.url}/machine` };
const keys = (id) => `aws_access_key_id = ${id}\naws_secret_access_key = s\n`;
const printing = (fields) => `echo '${JSON.stringify({ Version: 1, SecretAccessKey: "s", ...fields })}'`;
const token = await owner.write("token", "jwt\r\n");
const PROFILES = {
  keys: keys("keys"),
  bare: "region = us-east-1",
  empty: "",
  half: "aws_access_key_id = half",
  role: "role_arn = role\nsource_profile = keys",
  chain: "role_arn = chain\nsource_profile = role",
  self: `role_arn = self\nsource_profile = self\n${keys("own")}`,
  circle: "role_arn = circle\nsource_profile = circle",
  orphan: "role_arn = orphan\nsource_profile = nobody",
  sourceless: "role_arn = sourceless",
  fromEnv: "role_arn = fromEnv\ncredential_source = Environment",
  fromMachine: "role_arn = fromMachine\ncredential_source = EcsContainer",
  web: `role_arn = web\nweb_identity_token_file = ${token}`,
  forbidden: "role_arn = forbidden\nsource_profile = keys",
  mfa: "role_arn = mfa\nsource_profile = keys\nmfa_serial = device",
  process: `credential_process = ${printing({ AccessKeyId: "process" })}`,
  broken: `credential_process = sh -c 'echo vault is locked >&2; exit 3' --token=hunter2`,
  viaBroken: "role_arn = role\nsource_profile = broken",
  garbled: "credential_process = echo hunter2",
  expired: `credential_process = ${printing({ AccessKeyId: "old", Expiration: "2001-01-01T00:00:00Z" })}`,
  sso: "sso_start_url = https://sso.test\nsso_region = us-east-1\nsso_account_id = 1\nsso_role_name = r",
};
const CONFIG = Object.entries(PROFILES)
  .map(([name, text]) => `[profile ${name}]\n${text}\n`)
  .join("");
await owner.write(".aws/config", CONFIG);

const open = (env, options) => openDatabase(owner, store.url, { ...options, env: { ...NO_KEYS, ...env } });
const withConfig = async (text) => ({ AWS_CONFIG_FILE: await owner.write("other-config", text) });

async function signer(env, options) {
  await (await open(env, options)).writeFile("b", Buffer.from("b"));
  return signerOf(box.proxy.requests.at(-1));
}

describe("who signs", () => {
  test.each([
    ["keys", { ...EXPORTED, ...MACHINE }, "keys"],
    ["bare", EXPORTED, "exported"],
    ["empty", EXPORTED, "exported"],
    ["mfa", EXPORTED, "exported"],
    ["orphan", EXPORTED, "exported"],
    ["sourceless", { AWS_ROLE_ARN: "ci", AWS_WEB_IDENTITY_TOKEN_FILE: token }, "ci-by-jwt"],
    ["sso", EXPORTED, "exported"],
    ["bare", MACHINE, "machine"],
    ["bare", { ...EXPORTED, ...MACHINE }, "machine"],
    ["", { ...EXPORTED, ...MACHINE }, "exported"],
    ["", MACHINE, "machine"],
    ["", { AWS_ROLE_ARN: "ci", AWS_WEB_IDENTITY_TOKEN_FILE: token }, "ci-by-jwt"],
    ["", { AWS_DEFAULT_PROFILE: "keys" }, "keys"],
    ["", { AWS_DEFAULT_PROFILE: "keys", ...EXPORTED }, "exported"],
    ["chain", {}, "chain-by-role-by-keys"],
    ["self", {}, "self-by-own"],
    ["fromEnv", EXPORTED, "fromEnv-by-exported"],
    ["fromMachine", MACHINE, "fromMachine-by-machine"],
    ["web", {}, "web-by-jwt"],
    ["process", {}, "process"],
  ])("AWS_PROFILE=%s with %j: %s", async (AWS_PROFILE, env, expected) => {
    expect(await signer({ AWS_PROFILE, ...env })).toBe(expected);
  });

  test.each([
    ["broken", "NO_CREDENTIALS", /"broken" failed \(exit code 3\): vault is locked\.$/],
    ["viaBroken", "NO_CREDENTIALS", /"broken" failed/],
    ["garbled", "NO_CREDENTIALS", /did not print JSON\.$/],
    ["expired", "NO_CREDENTIALS", /expired at 2001/],
    ["half", "NO_CREDENTIALS", /no aws_secret_access_key/],
    ["circle", "NO_CREDENTIALS", /circle of source_profile/],
    ["orphan", "NO_CREDENTIALS", /"nobody", which has none/],
    ["sourceless", "NO_CREDENTIALS", /either source_profile or credential_source/],
    ["mfa", "NO_CREDENTIALS", /aws configure export-credentials --profile mfa/],
    ["sso", "NO_CREDENTIALS", /aws sso login --profile sso/],
    [
      "forbidden",
      "ACCESS_DENIED",
      /STS.*role forbidden \(AccessDenied: Not authorized to perform it\).*trust policy(?!.*s3:)/,
    ],
  ])("the profile %s fails with its cause, and the machine does not stand in", async (AWS_PROFILE, code, words) => {
    const database = await open({ AWS_PROFILE, ...MACHINE });
    await expect(database.open("a")).rejects.toMatchObject(failing(code, words));
    expect(box.proxy.requests).toEqual([]);
    expect(asked.length).toBeLessThanOrEqual(1);
  });

  test("a default profile whose program fails gives way to the machine, with a warning", async () => {
    const env = await withConfig(`[default]\n${PROFILES.broken}`);
    const database = await open({ ...env, ...MACHINE });
    await read(database, "a");
    expect(database.warnings).toEqual([expect.stringMatching(/vault is locked.*container's role/)]);
    await expect(signer(env)).rejects.toMatchObject(failing("NO_CREDENTIALS", /vault is locked/));
  });

  test.each(["orphan", "fromEnv", "viaBroken"])("a default profile like %s gives way to the machine", async (name) => {
    const env = await withConfig(`${CONFIG}[default]\n${PROFILES[name]}`);
    expect(await signer({ ...env, ...MACHINE })).toBe("machine");
  });

  test("a token under its old name is sent only with a session's key", async () => {
    for (const [AWS_ACCESS_KEY_ID, sent] of Object.entries({ AKIA1: undefined, ASIA1: "old" })) {
      await signer({ ...EXPORTED, AWS_ACCESS_KEY_ID, AWS_SECURITY_TOKEN: "old" });
      expect(box.proxy.requests.at(-1).headers["x-amz-security-token"]).toBe(sent);
    }
  });

  test("a character that cannot be sent, and a name that the SDK cannot read, are named", async () => {
    await expect(signer({ ...EXPORTED, AWS_ACCESS_KEY_ID: "“key”" })).rejects.toMatchObject(
      failing("NO_CREDENTIALS", /curly quote.* from AWS_ACCESS_KEY_ID/),
    );
    const env = await withConfig(`[profile "my work"]\n${PROFILES.sso}`);
    await expect(signer(env, { profile: "my work" })).rejects.toMatchObject(
      failing("NO_CREDENTIALS", /rename "my work"/),
    );
  });

  test("a profile in a setting shuts exported keys out, and half a pair of keys is named", async () => {
    await expect(signer(EXPORTED, { profile: "bare" })).rejects.toMatchObject(
      failing("NO_CREDENTIALS", /do not count/),
    );
    await expect(signer({ AWS_ACCESS_KEY_ID: "a" })).rejects.toMatchObject(
      failing("NO_CREDENTIALS", /AWS_SECRET_ACCESS_KEY is missing/),
    );
  });

  test.each([
    ["a BOM and CRLF", "me", `\ufeff[profile me]\n${keys("me")}`.replaceAll("\n", "\r\n")],
    ["UTF-16", "me", Buffer.from(`\ufeff[profile me]\n${keys("me")}`, "utf16le")],
    [
      "spaces and comments",
      "me",
      " [ profile  me ] # mine\n\taws_access_key_id=me ; old\n\taws_secret_access_key = s  ",
    ],
    ["capitals and colons", "me", "[profile me]\nAWS_ACCESS_KEY_ID: me\nAWS_SECRET_ACCESS_KEY: s"],
    ["quoted values", "me", `[profile me]\n${keys('"me"')}`],
    ["text after the next header", "me", `[profile me]\n${keys("me")}[profile prod]# careful\n${keys("prod")}`],
    ["a broken header next", "me", `[profile me]\n${keys("me")}[profile prod\n${keys("prod")}`],
    ["all indented alike", "me", `[profile me]\n  region =\n${keys("me").replace(/^/gm, "  ")}`],
    ["two defaults", undefined, `[profile default]\n${keys("me")}[default]\n${PROFILES.role}`],
    ["a name with a space", "my work", `[profile "my work"]\n${keys("me")}`],
  ])("a config file with %s", async (_, profile, text) => {
    expect(await signer(await withConfig(text), { profile })).toBe("me");
  });
});

describe("through git", () => {
  const git = (env, ...config) =>
    owner.withEnv({ ...NO_KEYS, ...env }).tryGit(...config, "ls-remote", `${store.url}/none`);

  test("an MFA code is asked for once, through askpass", async () => {
    const askpass = await owner.write("askpass", '#!/bin/sh\necho "$1" >>"$HOME/asked"; echo 123456\n');
    await chmod(askpass, 0o755);
    const { stderr } = await git({ AWS_PROFILE: "mfa" }, "-c", `core.askPass=${askpass}`);
    expect(stderr).toContain("[NO_REMOTE_REPOSITORY]");
    expect(asked).toEqual([expect.objectContaining({ SerialNumber: "device", TokenCode: "123456" })]);
    expect(await readFile(join(owner.env.HOME, "asked"), "utf8")).toBe("MFA code for device: \n");
  });

  test("other credentials than were named are announced despite --quiet", async () => {
    const repo = (await owner.init()).withEnv({ ...NO_KEYS, ...EXPORTED, AWS_PROFILE: "sso" });
    const { stderr } = await repo.tryGit("fetch", "--quiet", `${store.url}/none`);
    expect(stderr).toContain("The credentials from AWS_ACCESS_KEY_ID are used instead");
  });

  test("STS and SSO are reached through the proxy, with the private authority", async () => {
    const authority = certificateAuthority();
    const [front, proxy] = [
      closing(await startTlsFront(aws.port, authority.issue())),
      closing(await startForwardProxy()),
    ];
    const cached = JSON.stringify({ accessToken: "t", expiresAt: inAnHour() });
    await owner.write(`.aws/sso/cache/${createHash("sha1").update("https://sso.test").digest("hex")}.json`, cached);
    const env = {
      AWS_ENDPOINT_URL_STS: front.url,
      AWS_ENDPOINT_URL_SSO: front.url,
      AWS_CA_BUNDLE: await owner.write("ca.pem", authority.cert),
      https_proxy: proxy.url,
    };
    for (const [AWS_PROFILE, expected] of Object.entries({ role: "role-by-keys", sso: "sso" })) {
      proxy.requests.length = 0;
      expect((await git({ ...env, AWS_PROFILE })).stderr).toContain("[NO_REMOTE_REPOSITORY]");
      expect(signerOf(box.proxy.requests.at(-1))).toBe(expected);
      expect(proxy.requests).toContainEqual({ method: "CONNECT", target: `127.0.0.1:${front.port}` });
      const { stderr } = await git({ ...env, AWS_PROFILE, AWS_CA_BUNDLE: undefined });
      expect(stderr).toMatch(/Cannot reach (STS at|AWS SSO).*AWS_CA_BUNDLE.*\[UNREACHABLE]/);
    }
  });
});

test("an STS that cannot be reached is named", async () => {
  const AWS_ENDPOINT_URL_STS = `http://127.0.0.1:${await freePort()}`;
  await expect(signer({ AWS_PROFILE: "role", AWS_ENDPOINT_URL_STS })).rejects.toMatchObject(
    failing("UNREACHABLE", /Cannot reach STS at .*ECONNREFUSED.*AWS_ENDPOINT_URL_STS/),
  );
});

test("a credential_process gets the caller's env, is heard while it waits, and can be aborted", async () => {
  const lingering = `(trap 'echo ended >"$HOME/mark"' TERM; sleep 600 & wait)`;
  const env = await withConfig(`[default]\ncredential_process = echo "Open $PLACE" >&2; ${lingering} & wait`);
  const [database, stop] = [await open({ ...env, PLACE: "the browser" }), new AbortController()];
  const reading = database.open("a", { signal: stop.signal });
  await expect
    .poll(() => database.warnings.join("\n"), { timeout: 20_000 })
    .toMatch(/^Waiting for.*\n.*Open the browser$/);
  stop.abort();
  await expect(reading).rejects.toMatchObject({ code: "ABORTED" });
  await database.close();
  expect(await readFile(join(owner.env.HOME, "mark"), "utf8")).toBe("ended\n");
});

describe("a session that ends", () => {
  const endSession = (id, extra) =>
    box.proxy.rule({ when: (request) => signerOf(request) === id, status: 400, code: "ExpiredToken", ...extra });

  test("in the middle of an upload is renewed once for all its parts", async () => {
    const count = `n=$(($(cat "$HOME/runs") + 1)); echo $n >"$HOME/runs"`;
    await owner.write("runs", "0");
    const command = `${count}; ${printing({ AccessKeyId: "key'$n'", SessionToken: "t", Expiration: inAnHour() })}`;
    const database = await open(await withConfig(`[default]\ncredential_process = ${command}`));
    endSession("key1", { skip: 1 });
    await database.writeFile("long", Readable.from([Buffer.alloc(33 * 2 ** 20)]));
    expect([...new Set(box.proxy.requests.map(signerOf))]).toEqual(["key1", "key2"]);
  });

  test("is taken from the file again, and is an error if nothing new is there", async () => {
    const session = (id) => withConfig(`[default]\n${keys(id)}aws_session_token = t`);
    const database = await open(await session("first"));
    endSession("first", { before: () => session("second") });
    expect(String(await read(database, "a"))).toBe("content");
    endSession("second");
    await expect(database.open("a")).rejects.toMatchObject(
      failing("ACCESS_DENIED", /profile "default" \(ExpiredToken/),
    );
  });
});

describe("buckets", () => {
  async function pushed(quirks, env = {}) {
    const [repo, place] = [(await owner.init()).withEnv(env), await box.store("s3", { quirks })];
    const id = await repo.commit();
    await repo.git("config", "packhorse.gpg", "false");
    await repo.git("push", place.url, "main");
    expect(await repo.git("ls-remote", place.url)).toContain(id);
    return { repo, place, id };
  }

  test("a public one is read unsigned, and a write or a private one asks for credentials", async () => {
    const { repo, place, id } = await pushed({ isPublic: true });
    const stranger = repo.withEnv(NO_KEYS);
    expect(await stranger.git("ls-remote", place.url)).toContain(id);
    expect(box.proxy.requests.at(-1).headers).not.toHaveProperty("authorization");
    expect((await stranger.tryGit("push", place.url, "main:other")).stderr).toContain("[NO_CREDENTIALS]");
    place.quirks.isPublic = false;
    expect((await stranger.tryGit("ls-remote", place.url)).stderr).toMatch(/AWS_ACCESS_KEY_ID.*\[NO_CREDENTIALS]/);
  });

  test("one with Object Lock takes every kind of write", async () => {
    const { place } = await pushed({ objectLock: true });
    await (await openDatabase(owner, place.url)).writeFile("long", Readable.from([Buffer.alloc(17 * 2 ** 20)]));
    expect(await place.list("objects/long")).toHaveLength(1);
  });

  test("a directory bucket gets no MD5", async () => {
    box.proxy.rule({ method: "PUT", answer: { headers: { etag: '"1"' } } });
    const s3Client = new S3Client({ endpoint: box.proxy.url, disableS3ExpressSessionAuth: true });
    await (await openDatabase(owner, "s3://bucket--use1-az4--x-s3/repo", { s3Client })).writeFile(
      "a",
      Buffer.from("a"),
    );
    s3Client.destroy();
    expect(box.proxy.requests.map(({ headers }) => "content-md5" in headers)).toEqual([false]);
  });

  test("a profile's virtual addressing does not apply to another endpoint", async () => {
    const env = await withConfig("[default]\ns3 =\n  addressing_style = virtual\n");
    await signer({ ...env, ...EXPORTED }, { endpoint: `http://localhost:${box.proxy.port}` });
    expect(box.proxy.requests.at(-1).bucket).toBe(store.bucket);
  });

  test.each([/^repo\//, /^repo\/$/])(
    "where only %s may be listed, the listing says what is absent",
    async (listable) => {
      const { place } = await pushed({ listable });
      box.proxy.rule({ path: "/manifest", status: 403 });
      await expect((await openDatabase(owner, place.url)).open("../manifest")).rejects.toMatchObject({
        code: "ACCESS_DENIED",
      });
    },
  );

  test("no region need be set, and one that the store names in its error is taken", async () => {
    await pushed({}, { AWS_REGION: undefined });
    const body = "<Error><Code>AuthorizationHeaderMalformed</Code><Region>garage</Region></Error>";
    box.proxy.rule({
      when: ({ headers }) => !headers.authorization.includes("/garage/"),
      answer: { status: 400, body },
    });
    expect(await signer({ ...EXPORTED, AWS_REGION: undefined })).toBe("exported");
  });
});

test("the endpoint is resolved in the AWS CLI's order, after our own", async () => {
  const config = await withConfig(
    "[profile p]\nendpoint_url = http://profile\nservices = s\n[services s]\ns3 =\n  endpoint_url = http://services\n",
  );
  const env = {
    ...config,
    S3_ENDPOINT: "http://rust",
    AWS_ENDPOINT_URL_S3: "http://s3",
    AWS_ENDPOINT_URL: "http://all",
  };
  const resolve = (settings = {}) => resolveEndpoint({ settings, env: { HOME: owner.env.HOME, ...env } }, "p");
  const found = [await resolve({ endpoint: "http://setting" })];
  for (const name of ["", "S3_ENDPOINT", "AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"]) {
    delete env[name];
    found.push(await resolve());
  }
  expect(found).toEqual(["setting", "rust", "s3", "all", "services"].map((host) => `http://${host}`));
  await withConfig("[profile p]\nservices = s\n[services s]\n  s3 =\n  endpoint_url = http://alike\n");
  expect(await resolve()).toBe("http://alike");
  env.AWS_IGNORE_CONFIGURED_ENDPOINT_URLS = "True";
  expect(await resolve()).toBeUndefined();
});
