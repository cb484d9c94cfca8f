import { isAbsolute } from "node:path";
import { USUAL_CONFIG } from "../../git/run.js";
import { UsageError } from "../../support/errors.js";
import { decodeText, encodeText, joinLines, printable } from "../../support/text.js";
import { HELPER_PREFIX, unwrapHelperUrl } from "../../transport/remote/helper-url.js";
import { looksLikeToken, URIish } from "../../transport/remote/uri.js";
import type { Transport } from "../../transport/transport.js";
import { openTransport, type Surroundings } from "../open-transport.js";
import type { CommandScope } from "../run-command.js";
import { readLines } from "../stdin.js";
import { reserveStdout } from "../stdout.js";
import { GitLfs } from "./git-lfs.js";
import { HelperOptions } from "./options.js";
import { HelperSession } from "./session.js";

const CAPABILITIES = ["fetch", "push", "option", "object-format", "check-connectivity"];
const SECRET_IN_URL =
  "This URL holds a password or a token. git does not hide that behind packhorse::, and writes it into its output, its reflog and " +
  "the messages of merges. Take it out of the URL, and use a credential helper.";

/** Opens the remote, and answers git's commands until git lets us go. */
export async function serveRemote(
  { remote, address }: { remote: string; address: string },
  surroundings: Promise<Surroundings>,
  scope: CommandScope,
): Promise<void> {
  const options = new HelperOptions(scope.monitor);
  const uri = unwrapHelperUrl(address, process.cwd());
  if (holdsSecret(uri)) scope.monitor.warning?.(SECRET_IN_URL);
  const transport = await openTransport(await surroundings, remote, uri, scope);
  await using lfs = transport.local && new GitLfs(transport.local, { remote, address }, scope.monitor);
  await using session = new HelperSession(transport, options, lfs);
  await serveCommands(session, options, scope.signal);
  if (options.cloning) await anchorRelativePath(transport, remote, address);
}

function holdsSecret({ scheme, user, pass }: URIish): boolean {
  return /::https?$/.test(scheme ?? "") && (pass !== null || looksLikeToken(user ?? ""));
}

async function serveCommands(session: HelperSession, options: HelperOptions, signal: AbortSignal): Promise<void> {
  const answer = (lines: readonly string[]): unknown => reserveStdout().write(encodeText(joinLines(lines)));
  let batch: { command: string; items: string[] } | null = null;
  for await (const line of readLines(signal)) {
    const [, command = "", rest = ""] = /^([^ ]*) ?(.*)$/s.exec(decodeText(line)) ?? [];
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
}

/** git makes a cloned path absolute, but not one behind `packhorse::`. From inside the clone it would lead elsewhere. */
async function anchorRelativePath({ local, uri }: Transport, remote: string, address: string): Promise<void> {
  const key = `remote.${remote}.url`;
  const isPath = uri.scheme === "dir" && URIish.parse(address).scheme === null;
  if (!local || !isPath || isAbsolute(address) || address.startsWith("~")) return;
  if ((await local.getConfig()).get(key) === HELPER_PREFIX + address)
    await local.run(["config", "--", key, HELPER_PREFIX + uri], { env: USUAL_CONFIG });
}
