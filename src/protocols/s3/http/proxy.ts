// Which proxy applies: the `proxy` setting, or else the environment as the AWS CLI reads it.
import { UsageError } from "../../../support/errors.js";
import type { Environment } from "../../../support/process.js";
import type { RemoteContext } from "../../../transport/remote/context.js";
import { settingName } from "../../../transport/remote/settings.js";

export interface ProxyChoice {
  /** Null if the environment's value is not an HTTP proxy's address. */
  readonly url: URL | null;
  /** The setting or variable that names it. */
  readonly source: string;
  /** A proxy from the setting is never bypassed. */
  readonly isRequired: boolean;
}

/** What git assumes for an HTTP proxy without a port. */
const GIT_PROXY_PORT = "1080";

export function chooseProxy({ settings, env, remoteName }: RemoteContext, target: URL): ProxyChoice | null {
  if (settings.proxy === "") return null;
  if (settings.proxy !== undefined) {
    const [url, source] = [parseProxy(settings.proxy), settingName(remoteName, "proxy")];
    if (!url) {
      throw new UsageError(
        "INVALID_SETTING",
        `For S3, git config ${source} must be an HTTP proxy, such as http://proxy.example.com:3128, or empty for none.`,
      );
    }
    if (url.protocol === "http:" && !/:\d+\/?$/.test(settings.proxy)) url.port ||= GIT_PROXY_PORT;
    return { url, source, isRequired: true };
  }
  const { name, value } = variable(env, target.protocol === "https:" ? "https_proxy" : "http_proxy");
  // In a CGI program, HTTP_PROXY is a header of the visitor's request.
  if (!value || (name === "HTTP_PROXY" && env.REQUEST_METHOD !== undefined)) return null;
  if (isExempt(target, variable(env, "no_proxy").value)) return null;
  return { url: parseProxy(value), source: name, isRequired: false };
}

/** For messages: it has no user name or password. */
export function describeProxy({ url, source }: ProxyChoice): string {
  return `the proxy ${url ? `${url.origin} ` : ""}in ${source}`;
}

/** Lower case wins, even when it is empty. */
function variable(env: Environment, lowerCase: string): { name: string; value: string } {
  const name = env[lowerCase] === undefined ? lowerCase.toUpperCase() : lowerCase;
  return { name, value: env[name]?.trim() ?? "" };
}

function parseProxy(text: string): URL | null {
  try {
    const url = new URL(/^[a-z][\w+.-]*:\/\//i.test(text) ? text : `http://${text.replace(/^\/\//, "")}`);
    // An @ after the host means a password with a bare / # or ?, part of which would be taken for the host and shown.
    return /^https?:$/.test(url.protocol) && !`${url.pathname}${url.search}${url.hash}`.includes("@") ? url : null;
  } catch {
    return null;
  }
}

function isExempt({ host, hostname }: URL, noProxy: string): boolean {
  if (noProxy === "*") return true;
  const spellings = [host, hostname, hostname.replace(/^\[|\]$/g, "")];
  const names = noProxy.split(",").map((name) => name.trim().toLowerCase().replace(/^\.+/, ""));
  return names.some((name) => name && spellings.some((spelling) => `.${spelling}`.endsWith(`.${name}`)));
}
