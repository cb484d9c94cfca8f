import { Repository } from "../../git/repository.js";
import { readConfig, readUserConfig } from "../../git/run.js";
import { allFinished, inBackground } from "../../support/async.js";
import { UsageError } from "../../support/errors.js";
import type { Surroundings } from "../open-transport.js";
import { runCommand } from "../run-command.js";
import { reserveStdout } from "../stdout.js";

/** The whole of a `git-remote-*` command. git starts it with a remote's name and a URL. */
export async function runRemoteHelper(): Promise<void> {
  await runCommand(async (scope) => {
    const [remote, address] = process.argv.slice(2);
    if (remote === undefined || address === undefined) {
      throw new UsageError(
        "INVALID_ARGUMENT",
        "git runs this command for you, given a URL: git clone s3://BUCKET/PREFIX, or packhorse::dir:///PATH. See: git packhorse -h",
      );
    }
    reserveStdout();
    // git answers while the bulk of the code loads, so this file imports as little as it can.
    const surroundings = inBackground(readSurroundings());
    const { serveRemote } = await import("./serve.js");
    await serveRemote({ remote, address }, surroundings, scope);
    return 0;
  });
  // git waits for our end, and Node's orderly teardown would only add to that wait.
  reserveStdout().write("", () => process.stderr.write("", () => process.exit()));
}

async function readSurroundings(): Promise<Surroundings> {
  // git sets GIT_DIR whenever there is a repository; ls-remote needs none.
  if (!process.env.GIT_DIR) return { local: null, config: await readUserConfig(process.env) };
  const [local, config] = await allFinished([Repository.fromEnvironment(), readConfig({ env: process.env })]);
  local.keepAnswers(config);
  return { local, config };
}
