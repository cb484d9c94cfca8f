import { UsageError } from "../../support/errors.js";
import type { RemoteContext } from "../../transport/remote/context.js";
import type { URIish } from "../../transport/remote/uri.js";
import { loginsOf } from "./login.js";
import type { Address } from "./server.js";

/** Refuses a URL of which ssh or git could take a part for something else. */
export function requireSafeUrl(uri: URIish, kind: Address["kind"]): void {
  const parts = [uri.host?.replace(/^\[/, ""), uri.path, kind === "ssh" ? uri.user : null];
  if (parts.some((part) => part?.startsWith("-"))) {
    throw new UsageError("INVALID_URI", `The URL ${uri} is not valid: no part of it may start with a dash.`);
  }
  if ([uri.user, uri.pass, uri.host, uri.path].some((part) => /\p{Cc}/u.test(part ?? ""))) {
    throw new UsageError("INVALID_URI", "The URL is not valid: it holds a line break or another control character.");
  }
  if (/\s/.test(uri.host ?? ""))
    throw new UsageError("INVALID_URI", `The URL "${uri}" is not valid: remove the space.`);
}

export async function addressOf(context: RemoteContext, kind: Address["kind"]): Promise<Address> {
  const { uri } = context;
  const logins = kind === "http" ? await loginsOf(context) : [];
  // Whatever git gets as its URL is shown by ps.
  const url = (logins.length > 0 ? uri.with({ user: null, pass: null }) : uri.with({ pass: null })).toPrivateString();
  return { kind, url, logins };
}
