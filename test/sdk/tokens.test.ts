// A token as a URL's user name.
import { createHash } from "node:crypto";
import { readdir, readFile } from "node:fs/promises";
import { basename } from "node:path";
import { inspect } from "node:util";
import { afterAll, expect, test } from "vitest";
import {
  DirProtocol,
  ProtocolRegistry,
  Repository,
  StorageProtocol,
  Transport,
  Upkeep,
  URIish,
} from "../../src/index.js";
import { sandbox, serve } from "../support/index.js";
import { httpBackend } from "./servers.js";
import { fetchInto, processesOf, pushFrom, via } from "./support.js";

const TOKEN = "tok_0123456789abcdef";
const box = await sandbox();
const [host, owner] = [await box.user("host", { key: false }), await box.user("owner", { key: false })];
const source = await host.init();
await source.commit();
await source.write(".git/hooks/post-receive", `#!/bin/sh\necho "Welcome, ${TOKEN}"`, { mode: 0o755 });
const commandLines = [];

async function urlBehind(login, written) {
  const server = await httpBackend(host, box.dir, { login, onRequest: () => commandLines.push(...processesOf(owner)) });
  servers.push(server);
  return `${server.url.replace("//", `//${written}@`)}/${basename(source.dir)}`;
}
const servers = [];
afterAll(() => Promise.all(servers.map((server) => server.close())));

const everyForm = (value) =>
  [{ showHidden: true }, { customInspect: false }]
    .map((options) => inspect(value, { ...options, depth: null, maxArrayLength: null }))
    .join() + JSON.stringify(value);

test.each([
  [TOKEN, `${TOKEN}:`],
  [`${TOKEN}:`, `${TOKEN}:`],
  [`${TOKEN}:x-oauth-basic`, `${TOKEN}:x-oauth-basic`],
])("%s@ logs in, and shows nowhere", async (written, login) => {
  const [url, local, heard] = [await urlBehind(login, written), await owner.init(), []];
  await local.git("config", "credential.helper", "store --file=.git/credentials");
  await local.write(".git/hooks/pre-push", 'echo "$@"', { mode: 0o755 });
  const monitor = { detail: (text) => heard.push(text) };
  const fetched = await fetchInto(local, url, ["main:refs/remotes/x/main"], { monitor });
  const pushed = await pushFrom(local, url, [`x/main:refs/heads/${basename(local.dir)}`], { monitor });
  expect([fetched.ok, pushed.ok, pushed.uri.user]).toEqual([true, true, TOKEN]);
  expect(pushed.messages).toContain("Welcome, ***");
  expect(commandLines.join()).toContain("remote-http");
  const transport = await via(local, url, async (open) => open);
  expect(everyForm([commandLines, heard, fetched, pushed, `${pushed.uri}`, transport])).not.toContain(TOKEN);
  expect((await local.run("grep", ["-r", TOKEN, "."])).code).toBe(1);
});

test.each([TOKEN, "short", "short:x-oauth-basic"])("a refused %s@ is not in the error", async (written) => {
  const error = await fetchInto(await owner.init(), await urlBehind("a:b", written)).catch((thrown) => thrown);
  expect(error.code).toBe("ACCESS_DENIED");
  expect(everyForm([error, commandLines])).not.toContain(written.split(":")[0]);
});

test("nor is one that the server repeats", async () => {
  const server = await serve((_, response) =>
    response.writeHead(403, { "content-type": "text/plain" }).end(`${TOKEN} has expired`),
  );
  servers.push(server);
  await expect(fetchInto(source, server.url.replace("//", `//${TOKEN}@`))).rejects.toThrow("*** has expired");
});

test.each([
  ["a credential helper", "credential.helper"],
  ["a helper for that user", "credential.ORIGIN.helper"],
  [".netrc", null],
])("a plain user name gets its password from %s, as under git", async (_, key) => {
  const [url, user] = [await urlBehind("dana:secret", "dana"), await box.user("dana", { key: false })];
  const local = await user.init();
  const helper = "!grep -qx username=dana && echo password=secret; :";
  if (key) await local.git("config", key.replace("ORIGIN", url.replace(/\/[^/]*$/, "")), helper);
  else
    await user.write(
      ".netrc",
      ["bob", "dana"].map((name) => `machine 127.0.0.1 login ${name} password secret\n`).join(""),
    );
  // With some versions of curl, git itself loses the user of a URL. Only then may the settings for that user fail.
  const works = key === "credential.helper" || (await local.tryGit("ls-remote", url)).code === 0;
  const outcome = await fetchInto(local, url, ["main:copy"]).catch((error) => error);
  expect(outcome).toMatchObject(works ? { ok: true, messages: "" } : { code: "ACCESS_DENIED" });
});

test.each([
  `HTTPS://${TOKEN}@127.0.0.1/x`,
  "ftp://short@127.0.0.1/x",
  "git://short@127.0.0.1/x",
  `unknown://${TOKEN}@127.0.0.1/x`,
  "packhorse::ftps://short@127.0.0.1/x",
  "hg::https://short@127.0.0.1/x",
  " https://short:x-oauth-basic@127.0.0.1/x",
  "https://short@-127.0.0.1/x",
])("%j is refused without its user", async (url) => {
  const error = await Transport.open(null, url).catch((thrown) => thrown);
  expect(error.message).toContain("127.0.0.1/x");
  expect(everyForm(error)).not.toMatch(/short|tok_/);
});

test("accounts, profiles and URLs that a program parses keep their user", async () => {
  for (const url of [`ssh://${TOKEN}@127.0.0.1/x`, `${TOKEN}@127.0.0.1:x`, `s3://${TOKEN}@bucket/x`]) {
    await using transport = await Transport.open(null, url);
    expect(`${transport.uri}`).toBe(url);
  }
  const url = "https://dana@127.0.0.1/x";
  await using transport = await Transport.open(null, url);
  expect([`${URIish.parse(url)}`, transport.uri.with({ port: null }).toPrivateString()]).toEqual([url, url]);
});

test("a plug-in gets the token, its messages lack it, and its record keeps its name", async () => {
  const [folder, local, seen] = [box.path("store"), await owner.clone(source.dir), new Set()];
  class Hosted extends StorageProtocol {
    getName = () => "Hosted";
    canHandle = () => true;
    openDatabase(uri, context) {
      seen.add(`${uri}`).add(`${context.uri}`);
      return new DirProtocol().openDatabase(URIish.parse(`dir://${folder}`), context);
    }
  }
  const [url, options] = [`hosted://${TOKEN}@box/x`, { registry: new ProtocolRegistry([new Hosted()]), gpg: false }];
  await expect(via(local, url, (vault) => vault.fetch(), options)).rejects.toThrow("at hosted://box/x.");
  const pushed = await via(local, url, (vault) => vault.push(["main"]), options);
  expect(pushed.messages).toContain("hosted://box/x");
  expect(everyForm(pushed)).not.toContain(TOKEN);
  // A URL that hides its user still leads to the same place and record.
  await via(local, pushed.uri, (vault) => vault.fetch(), options);
  await using upkeep = await Upkeep.open(await Repository.open(local.dir, { env: local.env }), pushed.uri, options);
  expect((await upkeep.status()).url).toBe("packhorse::hosted://USER@box/x");
  expect([...seen]).toEqual([url]);
  const key = createHash("sha256").update(`${url}\n`).digest("hex").slice(0, 32);
  expect(await readdir(`${local.dir}/.git/packhorse`)).toEqual([key]);
  expect(await readFile(`${local.dir}/.git/packhorse/${key}/place`, "utf8")).toBe(url);

  for (const user of ["firstname.lastname", "somebody%40example.com"]) {
    const named = `hosted://${user}@box/x`;
    expect(await via(local, named, async ({ uri }) => String(uri), options)).toBe(named);
  }
});
