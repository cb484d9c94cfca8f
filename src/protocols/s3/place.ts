import { remoteNames, resolveUrls } from "../../transport/remote/config.js";
import type { RemoteContext } from "../../transport/remote/context.js";
import { HELPER_PREFIX } from "../../transport/remote/helper-url.js";
import type { Place } from "../../transport/remote/place.js";
import { type Spelling, withTidyPath } from "../../transport/remote/records.js";
import type { URIish } from "../../transport/remote/uri.js";
import { resolveEndpoint } from "./endpoint.js";
import { readAwsFiles } from "./profiles.js";

const AMAZON = "Amazon S3";
const AMAZON_HOST = /^s3(?:[.-][\w.-]+)?\.amazonaws\.com$/;
const LOOPBACK = /^(?:127\.0\.0\.1|\[::1\])$/;

/**
 * A prefix of a bucket is the same place whoever signs, and wherever the endpoint is set.
 * @param server what a client that the caller has made, or JGit's settings, connect to
 */
export async function locateBucket(context: RemoteContext, server?: string): Promise<Place> {
  const { uri } = context;
  const endpoint = server ?? (await resolveEndpoint(context, uri.user));
  return {
    name: `${withTidyPath(uri.with({ scheme: "s3", user: null }))} at ${serverOf(endpoint, uri)}`,
    findSpellings: () => findSpellings(context, endpoint),
  };
}

/** An endpoint without what makes no difference: the scheme, the case, the bucket's name, Amazon's region. */
function serverOf(endpoint: string | undefined, { host: bucket }: URIish): string {
  if (endpoint === undefined || !URL.canParse(endpoint)) return AMAZON;
  const { hostname, port, pathname } = new URL(endpoint);
  const host = hostname.slice(hostname.startsWith(`${bucket}.`) ? `${bucket}.`.length : 0).replace(/\.$/, "");
  if (AMAZON_HOST.test(host)) return AMAZON;
  const folders = pathname.split("/").filter((name) => name !== "");
  if (folders.at(-1) === bucket) folders.pop();
  return [`${host.replace(LOOPBACK, "localhost")}${port && `:${port}`}`, ...folders].join("/");
}

async function findSpellings(context: RemoteContext, endpoint: string | undefined): Promise<Spelling[]> {
  const { uri, env, settings } = context;
  const bare = endpoint?.replace(/\/+$/, "");
  const spellings: Spelling[] = [];
  for (const user of new Set([null, uri.user, ...(await readAwsFiles(env)).profiles.keys()])) {
    const url = uri.with({ user });
    if (bare) spellings.push({ uri: url, endpoint: bare }, { uri: url, endpoint: `${bare}/` });
    const implied = await resolveEndpoint({ env, settings: { ...settings, endpoint: undefined } }, user);
    // Where the environment of the time led is not known. If no remote is spelled so any more, it has become this one.
    if (serverOf(implied, uri) === serverOf(endpoint, uri) || !isRemoteWithoutEndpoint(context, url)) {
      spellings.push({ uri: url, endpoint: undefined });
    }
  }
  return spellings;
}

function isRemoteWithoutEndpoint({ config }: RemoteContext, url: URIish): boolean {
  const isThatUrl = (text: string): boolean =>
    text.replace(HELPER_PREFIX, "").replace(/\/+$/, "") === `${withTidyPath(url)}`;
  return remoteNames(config).some((remote) => {
    const endpoint = config.get(`remote.${remote}.endpoint`) ?? config.get("packhorse.endpoint");
    if (endpoint !== undefined) return false;
    const { FETCH, PUSH } = resolveUrls(config, remote);
    return [...FETCH, ...PUSH].some(isThatUrl);
  });
}
