import { describe, expect, test } from "vitest";
import { ProtocolRegistry, TestProtocol, Transport, TransportProtocol, URIish } from "../../src/index.js";
import { sandbox } from "../support/index.js";
import { fetchInto, opened, pushFrom, via } from "./support.js";

const box = await sandbox();
const owner = await box.user();
const repo = await owner.init();
const id = await repo.commit();

class Silent extends Transport {}
function protocolOf(schemes, required = ["PATH"], optional = []) {
  return new (class extends TransportProtocol {
    getName = () => "Mine";
    getSchemes = () => new Set(schemes);
    getRequiredFields = () => new Set(required);
    getOptionalFields = () => new Set(optional);
    open = async (uri, local, remoteName) => Object.assign(new Silent(local, uri), { protocol: this, remoteName });
  })();
}

test.each([
  ["mine://host/x", true],
  ["mine://host:1/x", true],
  ["mine://host", false],
  ["mine:///x", false],
  ["mine://me@host/x", false],
  ["MINE://host/x", false],
  ["host:x", false],
])("canHandle's default rule answers %s with %s", (url, answer) => {
  expect(protocolOf(["mine"], ["HOST", "PATH"], ["PORT"]).canHandle(URIish.parse(url))).toBe(answer);
});

test("the newest protocol wins until it is unregistered, and a private registry stays apart", async () => {
  const [anything, before] = [protocolOf([]), Transport.getTransportProtocols()];
  Transport.register(anything);
  expect((await Transport.open(null, "dir:///x")).protocol).toBe(anything);
  const registry = new ProtocolRegistry();
  await expect(Transport.open(null, "dir:///x", { registry })).rejects.toMatchObject({ code: "UNSUPPORTED_PROTOCOL" });
  Transport.unregister(anything);
  expect(Transport.getTransportProtocols()).toEqual(before);
});

test.each([
  ["s3://me:hunter2@bucket/x", "INVALID_URI", /has a password.*\[profile@\]bucket/],
  ["dir://relative/x", "INVALID_URI", /has a host.*dir:\/\/\//],
  ["ssh://-oOption/x", "INVALID_URI", /dash/],
  ["-option@127.0.0.1:x", "INVALID_URI", /dash/],
  ["127.0.0.1:--option", "INVALID_URI", /dash/],
  ["http://me:hunter2%0a@127.0.0.1/x", "INVALID_URI", /line break/],
  ["other::http://me:hunter2@127.0.0.1/x", "UNSUPPORTED_PROTOCOL", /plug-in/],
  ["packhorse::ftp://me:hunter2@127.0.0.1/x", "INVALID_URI", /no place for a vault/],
  ["packhorse::other::http://me:hunter2@127.0.0.1/x", "INVALID_URI", /no place for a vault/],
  [" http://me:hunter2@127.0.0.1/x", "INVALID_URI", /space/],
  ["orign", "NO_REMOTE_REPOSITORY", /name of a remote/],
])("%s is refused at open", async (url, code, message) => {
  const error = await Transport.open(null, url).catch((thrown) => thrown);
  expect(error).toMatchObject({ code, message: expect.stringMatching(message) });
  expect(error.message).not.toContain("hunter2");
});

describe("a remote's config", () => {
  const registry = new ProtocolRegistry([protocolOf(["mine"])]);
  const urlsOf = async (name, operation) =>
    (await Transport.openAll(await opened(repo), name, { registry, operation })).map(({ uri }) => `${uri}`);

  test("gives the URLs that git gives", async () => {
    await owner.write(
      ".config/git/config",
      `[url "mine:///short/"]\ninsteadOf = x:\n[url "mine:///long/"]\ninsteadOf = x:long/\n[url "mine:///up/"]\npushInsteadOf = x:a
       [remote "two"]\nurl = x:a\nurl = x:long/b\n[remote "own"]\nurl = x:a\npushurl = x:ab\npushurl = mine:///c\n`,
    );
    for (const name of ["two", "own"]) {
      await repo.git("config", `remote.${name}.tagOpt`, "--no-tags");
      for (const [operation, flags] of Object.entries({ FETCH: [], PUSH: ["--push"] })) {
        expect((await urlsOf(name, operation)).join("\n")).toBe(
          await repo.git("remote", "get-url", "--all", ...flags, name),
        );
      }
    }
    expect(await urlsOf("x:long/c")).toEqual(["mine:///long/c"]);
    const transport = await Transport.open(null, "two", { registry, env: owner.env });
    expect(transport).toMatchObject({ remoteName: "two", local: null });
  });

  test("a push goes to pushurl, and a fetch to url", async () => {
    const [read, write] = [await owner.init("--bare"), await owner.init("--bare")];
    await repo.git("remote", "add", "split", read.dir);
    await repo.git("config", "remote.split.pushurl", write.dir);
    // Applied a second time, this rule would lead nowhere.
    await repo.git("config", `url.${write.dir}/..//${write.dir.split("/").at(-1)}.insteadOf`, write.dir);
    await via(repo, "split", async (transport) => {
      expect((await transport.push(["main"])).ok).toBe(true);
      expect((await transport.fetch()).advertisedRefs).toEqual([]);
      expect((await transport.openPush()).getRef("refs/heads/main").objectId).toBe(id);
    });
    expect(await read.refs()).toEqual({});
  });

  test("packhorse:: with a path is the vault that git reaches", async () => {
    await repo.git("remote", "add", "usb", "packhorse::../usb 100%");
    await pushFrom(repo, "usb", ["main"]);
    expect((await repo.remoteRefs("usb"))["refs/heads/main"]).toBe(id);
  });
});

test("a TestProtocol hands each connection's request to its services, which may refuse", async () => {
  const seen = [];
  const protocol = new TestProtocol({
    uploadPack: (request) => void seen.push(request),
    receivePack() {
      throw new Error("read only");
    },
  });
  Transport.register(protocol);
  const uri = protocol.register("member", await opened(repo));
  expect(`${uri}`).toBe("test://test/conn0");
  const local = await owner.init("--bare");
  await fetchInto(local, uri, ["main:main"]);
  expect(seen).toEqual(["member"]);
  await expect(pushFrom(local, uri, ["main"])).rejects.toMatchObject({
    code: "REMOTE_FAILED",
    message: expect.stringMatching(/read only/),
  });
  Transport.unregister(protocol);
});
