// The user part of an amazon-s3:// URL: the name of a properties file, or else the access key itself.
import { readFile } from "node:fs/promises";
import { homedir } from "node:os";
import { join } from "node:path";
import { hasCode, StorageError, UsageError } from "../../support/errors.js";
import { printable } from "../../support/text.js";
import type { RemoteContext } from "../../transport/remote/context.js";
import { caBundleOf, DEFAULT_REGION, type S3Connection } from "../s3/connection.js";
import { selectProfile } from "../s3/profiles.js";
import { Properties } from "./properties.js";
import { type Scheme, schemeOf } from "./schemes.js";

export interface Account {
  readonly connection: S3Connection;
  /** Null without a password. */
  readonly scheme: Scheme | null;
  readonly isPublic: boolean;
}

const AMAZON = /^s3(?:[.-]([a-z]{2}(?:-[a-z]+)+-\d+))?\.amazonaws\.com$/;

export async function readAccount(context: RemoteContext): Promise<Account> {
  const properties = await findProperties(context);
  const acl = properties.get("acl") ?? "private";
  if (!/^(?:private|public(?:[-_]read)?)$/i.test(acl)) throw properties.invalid("acl", "PRIVATE or PUBLIC");
  return {
    connection: await connectionOf(context, properties),
    scheme: schemeOf(properties),
    isPublic: /^public/i.test(acl),
  };
}

async function findProperties({ uri, local, env }: RemoteContext): Promise<Properties> {
  const name = uri.user ?? "";
  const folders = [...new Set(local ? [local.gitDir, local.commonDir] : []), env.HOME ?? homedir()];
  // A URL may come from a cloned repository, which must not get to name a file of its own.
  if (name.includes("\0") || name.split(/[/\\]/).includes("..")) {
    throw new UsageError("INVALID_URI", `${uri} must name a file inside the git directory or the home folder.`);
  }
  for (const path of folders.map((folder) => join(folder, name))) {
    try {
      return Properties.parse(await readFile(path), printable(path));
    } catch (cause) {
      if (hasCode(cause, "ENOENT", "ENOTDIR", "EISDIR")) continue;
      if (!hasCode(cause, "EACCES", "EPERM", "ELOOP")) throw cause;
      throw new StorageError("NO_CREDENTIALS", `${printable(path)} cannot be read. Check its permissions.`, { cause });
    }
  }
  if (uri.pass !== null) return new Properties({ accesskey: name, secretkey: uri.pass }, "the URL");
  throw new StorageError(
    "NO_CREDENTIALS",
    `There is no properties file ${printable(name)} in ${folders.join(" or ")}. Create it, with accesskey and secretkey.`,
  );
}

async function connectionOf({ settings, env }: RemoteContext, properties: Properties): Promise<S3Connection> {
  const required = (key: string): string => {
    const value = properties.get(key);
    if (value === undefined || /[^!-~]/.test(value))
      throw properties.invalid(key, "set to the key, on a line of its own");
    return value;
  };
  const credentials = {
    accessKeyId: required("accesskey"),
    secretAccessKey: required("secretkey"),
    source: "accesskey and secretkey",
  };
  const domain = properties.get("domain")?.toLowerCase().replace(/\/+$/, "");
  const protocol = properties.get("protocol")?.toLowerCase() ?? "https";
  if (protocol !== "https" && protocol !== "http") throw properties.invalid("protocol", "https or http");
  if (domain !== undefined && !(/^[^/@\s?#]+$/.test(domain) && URL.canParse(`https://${domain}`))) {
    throw properties.invalid("domain", "a host name, without https://");
  }
  const amazon = AMAZON.exec(domain ?? "s3.amazonaws.com");
  const region = settings.region ?? properties.get("region") ?? amazon?.[1] ?? DEFAULT_REGION;
  if (!/^[\w-]+$/.test(region)) throw properties.invalid("region", "a region, such as us-east-1");

  const chosen =
    settings.endpoint ?? (amazon ? env.AWS_ENDPOINT_URL_S3 || env.AWS_ENDPOINT_URL || undefined : undefined);
  if (chosen !== undefined && !(/^https?:\/\//.test(chosen) && URL.canParse(chosen))) {
    throw new UsageError("INVALID_SETTING", "AWS_ENDPOINT_URL must be a URL that starts with https:// or http://.");
  }
  // For Amazon itself the SDK knows each region's host, so a bucket elsewhere is found by its redirect.
  const endpoint = chosen ?? (amazon ? undefined : `${protocol}://${domain}`);
  return {
    endpoint,
    region,
    pathStyle: settings.pathStyle ?? chosen !== undefined,
    caBundle: caBundleOf(env, await selectProfile(env, settings.profile)),
    findCredentials: async () => credentials,
  };
}
