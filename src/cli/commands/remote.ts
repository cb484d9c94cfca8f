// From what a user typed as REMOTE to an open site, the way that git and the remote helpers would get there.
import { existsSync } from "node:fs";
import type { GitConfig } from "../../git/config.js";
import { Repository } from "../../git/repository.js";
import { readUserConfig, runGit } from "../../git/run.js";
import { type Site, warn } from "../../layouts/shared/context.js";
import type { StorageTransport } from "../../protocols/storage.js";
import { hasCode, NotSupportedError, UsageError } from "../../support/errors.js";
import { printable, splitLines } from "../../support/text.js";
import { HELPER_PREFIX, unwrapHelperUrl } from "../../transport/remote/helper-url.js";
import { URIish } from "../../transport/remote/uri.js";
import { commandRegistry } from "../registry.js";
import type { CommandScope } from "../run-command.js";

/** The schemes that git finds a helper for by itself. */
const HELPER_SCHEMES = ["s3", "amazon-s3"];
const GIT_SCHEME = /^(?:ssh|git\+ssh|ssh\+git|git|https?|ftps?|file)$/i;

/** The repository that the command runs in, if any. */
export async function findLocal(): Promise<Repository | null> {
  try {
    return await Repository.fromEnvironment({ env: process.env });
  } catch (error) {
    if (!hasCode(error, "NO_LOCAL_REPOSITORY")) throw error;
    // A repository that git refuses to open is not the same as none: its memory of the remote would be passed over.
    const english = { env: { ...process.env, LC_ALL: "C" } };
    const { stderr } = await runGit(english, ["rev-parse", "--git-dir"], { accept: [128] });
    if (/not a git repository/i.test(stderr)) return null;
    throw error;
  }
}

export function readSettings(local: Repository | null): Promise<GitConfig> {
  return local ? local.getConfig() : readUserConfig(process.env);
}

/** Opens a remote's name or URL, inside a repository or outside. It contacts nobody. The caller closes it. */
export async function openRemote(remote: string, { signal, monitor }: CommandScope): Promise<StorageTransport> {
  const local = await findLocal();
  const config = await readSettings(local);
  const name = config.get(`remote.${remote}.url`) === undefined ? undefined : remote;
  if (name === undefined && !/[/:]/.test(remote) && !existsSync(remote)) {
    throw new UsageError(
      "INVALID_ARGUMENT",
      `There is no remote named "${printable(remote)}"${local ? "" : ", and this is not a git repository"}. ` +
        "Give a name that git remote lists, or a URL.",
    );
  }
  // git applies url.*.insteadOf.
  const { stdout } = await runGit({ env: process.env }, ["ls-remote", "--get-url", "--", remote], { signal });
  const url = stdout.replace(/\n$/, "");
  if (!url.startsWith(HELPER_PREFIX) && config.get(`remote.${remote}.vcs`) !== "packhorse") {
    const plain = URIish.parse(url);
    const isFolder = plain.scheme === null && plain.host === null;
    if (isFolder ? name !== undefined : GIT_SCHEME.test(plain.scheme ?? "ssh")) throw notStorage(plain);
  }
  const uri = unwrapHelperUrl(url, (name && local?.workTree) || process.cwd());
  const registry = await commandRegistry(config);
  const transport = await registry.find(uri, local, name).open(uri, local, name, { signal, monitor, registry });
  // Not instanceof: a plug-in may bring its own copy of the package.
  if ("openSite" in transport) return transport as StorageTransport;
  await transport.close();
  throw notStorage(uri);
}

export async function withSite<T>(remote: string, scope: CommandScope, work: (site: Site) => Promise<T>): Promise<T> {
  await using transport = await openRemote(remote, scope);
  const site = await transport.openSite();
  for (const url of await findOtherPushUrls(site)) {
    warn(site, `${remote} also pushes to ${url}, which this command leaves alone. Run it with that URL too.`);
  }
  return await work(site);
}

/** Each is a vault with members and history of its own: one who is removed here would go on reading there. */
async function findOtherPushUrls({ local, remoteName, uri }: Site): Promise<string[]> {
  if (!local || remoteName === undefined) return [];
  // It exits with 2 for a remote that only the user's own config defines.
  const { stdout } = await local.run(["remote", "get-url", "--push", "--all", "--", remoteName], { accept: [2] });
  const placeOf = (url: URIish): string => `${url.with({ user: null })}`.replace(/\/+$/, "");
  return splitLines(stdout)
    .filter((url) => url.startsWith(HELPER_PREFIX) || HELPER_SCHEMES.some((scheme) => url.startsWith(`${scheme}://`)))
    .map((url) => unwrapHelperUrl(url, local.workTree ?? process.cwd()))
    .filter((other) => placeOf(other) !== placeOf(uri))
    .map(gitUrlOf);
}

/** A site's URL as git takes it. */
export function gitUrlOf(uri: URIish): string {
  return `${helperPrefixFor(uri.scheme ?? "")}${uri}`;
}

export function helperPrefixFor(scheme: string): string {
  return HELPER_SCHEMES.includes(scheme) ? "" : HELPER_PREFIX;
}

function notStorage(uri: URIish): NotSupportedError {
  return new NotSupportedError(
    "NOT_SUPPORTED",
    `${uri} is an ordinary git remote, not a vault. Name one that starts with s3:// or ${HELPER_PREFIX}`,
  );
}
