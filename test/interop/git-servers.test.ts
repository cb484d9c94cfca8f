// The SDK against git daemon, git http-backend and sshd.
import { existsSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { basename } from "node:path";
import { inspect } from "node:util";
import { afterAll, describe, expect, test, vi } from "vitest";
import { transportConformance } from "../../src/testing.js";
import { conforms } from "../sdk/conformance.js";
import { gitDaemon, httpBackend } from "../sdk/servers.js";
import { expectClean, fetchInto, processesOf, pushFrom, statuses, via } from "../sdk/support.js";
import { freePort, sandbox, serve } from "../support/index.js";
import { startSshd } from "../support/sshd.mjs";

const box = await sandbox();
const [host, owner] = [await box.user("host", { key: false }), await box.user("owner", { key: false })];
const commandLines = [];
const open = await httpBackend(host, box.dir);
const guarded = await httpBackend(host, box.dir, {
  login: "member:hunter2 $x",
  onRequest: () => commandLines.push(...processesOf(owner)),
});
afterAll(() => Promise.all([open.close(), guarded.close()]));
const sshd = await startSshd(box);
await sshd.admit(owner);
const BASES = {
  http: open.url,
  git: (await gitDaemon(host, box.dir)).url,
  ssh: sshd.url + box.dir,
};
const at = (base, repo) => `${base}/${basename(repo.dir)}`;
const source = await owner.init();
const id = await source.commit();
const HOOK = { mode: 0o755 };

describe.each(Object.entries(BASES))("%s", (kind, base) => {
  conforms(
    transportConformance({
      createRemote: async () => at(base, await host.init("--bare")),
      missingRemote: async () => `${base}/nonesuch`,
      options: { env: owner.env },
    }),
  );

  test("a hook's words and refusal come back, and a hidden ref is seen by the service that shows it", async () => {
    const server = await host.init("--bare");
    await server.write("hooks/update", '#!/bin/sh\necho "checking $1"; test $1 = refs/heads/main', HOOK);
    await server.git("config", "uploadpack.hideRefs", "refs/heads");
    const result = await pushFrom(source, at(base, server), ["main", "main:other"]);
    expect(statuses(result)).toEqual({ "refs/heads/main": "OK", "refs/heads/other": "REJECTED_OTHER_REASON" });
    expect(result.messages).toContain("checking refs/heads/main\n");
    expect(statuses(await pushFrom(source, at(base, server), ["main"]))).toEqual({ "refs/heads/main": "UP_TO_DATE" });
    expectClean(source);
  });

  test("an atomic push is refused whole when a ref moves after it was listed", async () => {
    const server = await host.clone(source.dir, "--bare");
    const updates = await via(source, at(base, server), async (transport) => {
      const connection = await transport.openPush();
      await server.git("branch", "b", await server.git("commit-tree", "-m", "rival", "main^{tree}"));
      return connection.push(
        ["a", "b"].map((name) => ({ remoteName: `refs/heads/${name}`, newObjectId: id })),
        { atomic: true },
      );
    });
    expect(updates.map((update) => update.status)).toEqual(["REJECTED_OTHER_REASON", "REJECTED_REMOTE_CHANGED"]);
    expect(await server.refs("refs/heads/a")).toEqual({});
  });

  test("protocol.allow is obeyed", async () => {
    const local = await owner.clone(source.dir, "-c", `protocol.${kind}.allow=never`);
    for (const call of [fetchInto, pushFrom]) {
      await expect(call(local, at(base, source), ["main"])).rejects.toMatchObject({ code: "NOT_SUPPORTED" });
    }
  });

  test("an abort in the middle of a push leaves no process on this side", async () => {
    const [server, mark, stop] = [await host.init("--bare"), box.path("mark"), new AbortController()];
    await server.write(
      "hooks/pre-receive",
      `#!/bin/sh\ntouch ${mark}; while test -e ${mark}; do sleep 0.2; done`,
      HOOK,
    );
    const outcome = pushFrom(source, at(base, server), ["main"], { signal: stop.signal }).catch((error) => error);
    await vi.waitUntil(() => existsSync(mark), { timeout: 120_000 });
    stop.abort();
    expect(await outcome).toMatchObject({ code: "ABORTED" });
    expectClean(source);
    await host.output("rm", [mark]);
  });
});

test.each(["http", "git"])("a closed %s port is UNREACHABLE", async (scheme) => {
  await expect(fetchInto(source, `${scheme}://127.0.0.1:${await freePort()}/x`)).rejects.toMatchObject({
    code: "UNREACHABLE",
  });
});

test("a web server without git serves loose objects and packs", async () => {
  const [server, local] = [await host.init(), await owner.init("--bare")];
  await server.commit();
  await server.git("repack", "-dq");
  await server.git("switch", "--orphan", "apart");
  await server.commit();
  await server.git("repack", "-dq");
  await server.commit();
  await server.git("update-server-info");
  const web = await serve(async (request, response) => {
    const content = await readFile(`${server.dir}/.git${request.url.split("?")[0]}`).catch(() => null);
    response.writeHead(content ? 200 : 404).end(content);
  });
  for (const name of ["apart", "main"]) await fetchInto(local, web.url, [`${name}:${name}`]);
  await web.close();
  expect(await local.refs()).toEqual(await server.refs());
  await local.fsck();
  expect(await local.git("count-objects", "-v")).toContain("\ngarbage: 0");
});

test("host:path goes through the user's ssh config, also one that is chosen by includeIf", async () => {
  const local = await owner.init("--bare");
  const command = await owner.git("config", "core.sshCommand");
  const included = await owner.write("included", `[core]\nsshCommand = ${command}\n`);
  const global = await owner.write(
    "global",
    `[core]\nsshCommand = false\n[includeIf "gitdir:${box.dir}/"]\npath = ${included}\n`,
  );
  await fetchInto(local.withEnv({ GIT_CONFIG_GLOBAL: global }), `localhost:${source.dir}`, ["main:main"]);
  expect(await local.rev("main")).toBe(id);
});

test("a filter works over ssh, and git fetches the rest from there", async () => {
  const [server, local] = [await host.init(), await owner.init("--bare")];
  await server.commit("one", { file: "content" });
  await server.git("config", "uploadpack.allowFilter", "true");
  await fetchInto(local, at(BASES.ssh, server), ["main:main"], { filter: "blob:none" });
  expect(await local.git("rev-list", "--objects", "--all", "--missing=print")).toContain("?");
  expect(await local.git("show", "main:file")).toBe("content");
});

describe("an http login", () => {
  const withLogin = (password, base = guarded.url) => at(base.replace("//", `//member:${password}@`), source);

  test("in the URL works, and shows in no command line, file, result or credential store", async () => {
    const [local, store] = [await owner.init(), box.path("credentials")];
    await local.git("config", "credential.helper", `store --file=${store}`);
    const fetched = await fetchInto(local, withLogin("hunter2%20$x"), ["main:refs/remotes/x/main"]);
    const pushed = await pushFrom(local, withLogin("hunter2%20$x"), ["x/main:refs/heads/copy"]);
    expect([fetched.ok, pushed.ok]).toEqual([true, true]);
    expect(commandLines.join()).toContain("remote-http");
    expect(inspect([commandLines, fetched, pushed], { depth: null, maxArrayLength: null })).not.toContain("hunter2");
    expect(await readFile(`${local.dir}/.git/FETCH_HEAD`, "utf8")).toContain(` of ${guarded.url}/`);
    expect((await local.run("grep", ["-r", "hunter2", "."])).code).toBe(1);
    expect(existsSync(store)).toBe(false);
  });

  test("that is wrong is ACCESS_DENIED, without the password", async () => {
    const error = await fetchInto(source, withLogin("hunter2")).catch((thrown) => thrown);
    expect(error.code).toBe("ACCESS_DENIED");
    expect(inspect(error)).not.toContain("hunter2");
  });

  test("does not follow a redirect to another server", async () => {
    const other = await serve((request, response) =>
      response.writeHead(302, { location: guarded.url + request.url }).end(),
    );
    const outcome = fetchInto(source, withLogin("hunter2%20$x", other.url)).finally(other.close);
    await expect(outcome).rejects.toMatchObject({ code: "ACCESS_DENIED" });
  });

  test("comes from the repository's credential helper", async () => {
    const helper = "!echo username=member; echo 'password=hunter2 $x'; :";
    const local = await owner.clone(source.dir, "-c", `credential.helper=${helper}`);
    expect((await pushFrom(local, at(guarded.url, source), ["main:refs/heads/helped"])).ok).toBe(true);
  });
});
