// The other tests are worth only as much as the set-up that a run claims to give them.
import { expect, inject, test } from "vitest";
import { sandbox } from "../support/index.js";

const box = await sandbox();
const owner = await box.user();

test("users reach S3 as this run says: over TLS through the proxy, or directly", async () => {
  const [repo, store] = [await owner.init(), await box.store("s3")];
  await repo.commit();
  expect(await repo.tryGit("push", "--quiet", store.url, "main")).toMatchObject({ code: 0, stderr: "" });
  const { protocol, host } = new URL(owner.env.AWS_ENDPOINT_URL);
  const tunnels = [...new Set(box.forwardProxy?.requests.map(({ method, target }) => `${method} ${target}`))];
  expect({ protocol, tunnels }).toEqual(
    inject("behindProxy") ? { protocol: "https:", tunnels: [`CONNECT ${host}`] } : { protocol: "http:", tunnels: [] },
  );
});
