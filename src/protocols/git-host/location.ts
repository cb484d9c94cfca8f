// From the URL of a vault to the git servers and the branch behind it.
import { isFullRefName } from "../../git/names.js";
import { UsageError } from "../../support/errors.js";
import { resolveUrls } from "../../transport/remote/config.js";
import type { RemoteContext } from "../../transport/remote/context.js";
import { HELPER_PREFIX, isHelperUrl, withoutHelperPrefix } from "../../transport/remote/helper-url.js";
import { ownSchemeOf, URIish } from "../../transport/remote/uri.js";
import { addressOf, requireSafeUrl } from "../native/address.js";
import { type Address, Server } from "../native/server.js";

const DEFAULT_BRANCH = "packhorse";

export interface Location {
  /** The vault's URL, for messages. */
  readonly uri: URIish;
  /** Without `refs/heads/`. */
  readonly branch: string;
  readonly fetch: Server;
  /** Another server than that of fetches, if `pushInsteadOf` says so. */
  readonly push: Server;
}

export async function locate(context: RemoteContext): Promise<Location> {
  const uri = URIish.forDisplay(context.uri);
  const { url, branch } = splitBranch(uri);
  requireRepository(url, uri);
  const { FETCH, PUSH } = resolveUrls(context.config, url);
  return {
    uri,
    branch,
    fetch: await serverAt(context, FETCH[0] ?? url, "uploadpack"),
    push: await serverAt(context, PUSH[0] ?? url, "receivepack"),
  };
}

/** The URL for git, and the branch without `refs/heads/`. */
export function splitBranch(uri: URIish): { url: string; branch: string } {
  const text = withoutHelperPrefix(uri.toPrivateString());
  const fragment = /#.*/s.exec(uri.rawPath)?.[0];
  if (fragment === undefined) return { url: text, branch: DEFAULT_BRANCH };
  const name = ownSchemeOf(uri) === null ? fragment.slice(1) : decodeURIComponent(fragment.slice(1));
  const branch = name.replace(/^refs\/heads\//, "");
  if (isFullRefName(`refs/heads/${branch}`) && !/^(?:-|HEAD$)/.test(branch))
    return { url: text.slice(0, -fragment.length), branch };
  throw new UsageError(
    "INVALID_URI",
    `The URL is not valid: what follows its # is no name for a branch. Correct that, or leave it out for ${DEFAULT_BRANCH}.`,
  );
}

function requireRepository(url: string, vault: URIish): void {
  const { scheme, host, path } = URIish.parse(url);
  const lacking = host === null && scheme !== "file" ? "host" : path === "" ? "repository" : null;
  if (lacking)
    throw new UsageError("INVALID_URI", `The URL ${vault} names no ${lacking}. Write it as git clone takes it.`);
}

async function serverAt(vault: RemoteContext, url: string, service: "uploadpack" | "receivepack"): Promise<Server> {
  const { config, remoteName, settings } = vault;
  if (isHelperUrl(url)) {
    throw new UsageError(
      "INVALID_SETTING",
      `An insteadOf or pushInsteadOf rule turns the git URL in ${URIish.forDisplay(vault.uri)} into that of a vault again. ` +
        `Remove the rule, and write ${HELPER_PREFIX} in the remote's own URL. To find it: git config --get-regexp '^url\\.'`,
    );
  }
  const uri = URIish.forDisplay(URIish.parse(url));
  const kind = kindOf(uri);
  requireSafeUrl(uri, kind);
  const context = { ...vault, uri };
  const program = remoteName === undefined ? undefined : config.getAll(`remote.${remoteName}.${service}`)[0];
  return new Server(context, await addressOf(context, kind), program, settings.timeout);
}

function kindOf({ scheme, host }: URIish): Address["kind"] {
  if (scheme === "http" || scheme === "https") return "http";
  if (scheme === "git") return "git";
  return scheme === "file" || host === null ? "local" : "ssh";
}
