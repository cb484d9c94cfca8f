import { isAbsolute } from "node:path";
import { createInterface } from "node:readline";
import type { GitConfig } from "../../git/config.js";
import { Repository } from "../../git/repository.js";
import { readConfig, readUserConfig, USUAL_CONFIG } from "../../git/run.js";
import { allFinished } from "../../support/async.js";
import { UsageError } from "../../support/errors.js";
import { decodeText, encodeText, joinLines, printable } from "../../support/text.js";
import { HELPER_PREFIX, unwrapHelperUrl } from "../../transport/remote/helper-url.js";
import { looksLikeToken, URIish } from "../../transport/remote/uri.js";
import type { Transport } from "../../transport/transport.js";
import { openTransport } from "../open-transport.js";
import { runCommand } from "../run-command.js";
import { reserveStdout } from "../stdout.js";
import { GitLfs } from "./git-lfs.js";
import { HelperOptions } from "./options.js";
import { HelperSession } from "./session.js";

const CAPABILITIES = ["fetch", "push", "option", "object-format", "check-connectivity"];
const SECRET_IN_URL =
  "This URL holds a password or a token. git does not hide that behind packhorse::, and writes it into its output, its reflog and " +
  "the messages of merges. Take it out of the URL, and use a credential helper.";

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
    const options = new HelperOptions(scope.monitor);
    const uri = unwrapHelperUrl(address, process.cwd());
    if (holdsSecret(uri)) scope.monitor.warning?.(SECRET_IN_URL);
    const transport = await openTransport(await readSurroundings(), remote, uri, scope);
    await using lfs = transport.local && new GitLfs(transport.local, { remote, address }, scope.monitor);
    await using session = new HelperSession(transport, options, lfs);
    await serveCommands(session, options, scope.signal);
    if (options.cloning) await anchorRelativePath(transport, remote, address);
    return 0;
  });
  // git waits for our end, and Node's orderly teardown would only add to that wait.
  reserveStdout().write("", () => process.stderr.write("", () => process.exit()));
}

function holdsSecret({ scheme, user, pass }: URIish): boolean {
  return /::https?$/.test(scheme ?? "") && (pass !== null || looksLikeToken(user ?? ""));
}

async function readSurroundings(): Promise<{ local: Repository | null; config: GitConfig }> {
  // git sets GIT_DIR whenever there is a repository; ls-remote needs none.
  if (!process.env.GIT_DIR) return { local: null, config: await readUserConfig(process.env) };
  const [local, config] = await allFinished([Repository.fromEnvironment(), readConfig({ env: process.env })]);
  local.keepAnswers(config);
  return { local, config };
}

async function serveCommands(session: HelperSession, options: HelperOptions, signal: AbortSignal): Promise<void> {
  const answer = (lines: readonly string[]): unknown => reserveStdout().write(encodeText(joinLines(lines)));
  let batch: { command: string; items: string[] } | null = null;
  try {
    // latin1 keeps every byte, for ref names that are not UTF-8.
    for await (const raw of createInterface({ input: process.stdin.setEncoding("latin1"), signal })) {
      const [, command = "", rest = ""] = /^([^ ]*) ?(.*)$/s.exec(decodeText(Buffer.from(raw, "latin1"))) ?? [];
      if (command === "fetch" || command === "push") {
        batch ??= { command, items: [] };
        batch.items.push(rest);
      } else if (command === "option") {
        const [name = "", ...value] = rest.split(" ");
        answer([options.set(name, value.join(" ")) ? "ok" : "unsupported"]);
      } else if (command === "capabilities") answer([...CAPABILITIES, ""]);
      else if (command === "list")
        answer([...(await (rest === "for-push" ? session.listForPush() : session.listForFetch())), ""]);
      else if (command !== "")
        throw new UsageError("INVALID_ARGUMENT", `git sent the unknown command ${printable(command)}.`);
      else if (!batch) return;
      else {
        answer([...(await (batch.command === "fetch" ? session.fetch(batch.items) : session.push(batch.items))), ""]);
        batch = null;
      }
    }
  } finally {
    process.stdin.destroy();
  }
}

/** git makes a cloned path absolute, but not one behind `packhorse::`. From inside the clone it would lead elsewhere. */
async function anchorRelativePath({ local, uri }: Transport, remote: string, address: string): Promise<void> {
  const key = `remote.${remote}.url`;
  const isPath = uri.scheme === "dir" && URIish.parse(address).scheme === null;
  if (!local || !isPath || isAbsolute(address) || address.startsWith("~")) return;
  if ((await local.getConfig()).get(key) === HELPER_PREFIX + address)
    await local.run(["config", "--", key, HELPER_PREFIX + uri], { env: USUAL_CONFIG });
}
