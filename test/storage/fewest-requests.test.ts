// Unlike the other costs, this runs on real servers too, whose quirks could add a request to every command.
import { expect, test } from "vitest";
import { box, logged, pushed, requestsOf } from "./costs-setup.js";

test("small operations take the fewest requests and private-key operations", async () => {
  const user = await box.user("counted");
  const log = box.path("gpg-log");
  const program = await user.write("gpg", `#!/bin/sh\necho "$*" >>${log}\nexec gpg "$@"\n`, { mode: 0o755 });
  await user.git("config", "--global", "gpg.program", program);
  const { repo, store } = await pushed(user);
  const clone = await user.clone(store.url);
  const cost = async (shell, ...args) => {
    let requests: string[] = [];
    const calls = await logged(log, async () => (requests = await requestsOf(shell, ...args)));
    return { requests, gpg: calls.flatMap((call) => /--decrypt|--detach-sign/.exec(call) ?? []) };
  };

  await repo.commit();
  expect(await cost(repo, "push")).toEqual({
    requests: ["GET manifest", "PUT part", "PUT manifest"],
    gpg: ["--detach-sign"],
  });
  expect(await cost(clone, "fetch")).toEqual({ requests: ["GET manifest", "GET part"], gpg: ["--decrypt"] });
  expect(await cost(clone, "fetch")).toEqual({ requests: ["GET manifest"], gpg: [] });
  expect(await cost(repo, "push", "origin", "main~1:refs/heads/old")).toEqual({
    requests: ["GET manifest", "PUT manifest"],
    gpg: ["--detach-sign"],
  });
  expect((await cost(clone, "fetch")).requests).toEqual(["GET manifest"]);
});
