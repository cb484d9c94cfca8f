// Gives git the user and password of an http URL through its environment, where other users cannot read them.
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import type { Environment } from "../../support/process.js";
import type { RemoteContext } from "../../transport/remote/context.js";
import { looksLikeToken, type URIish } from "../../transport/remote/uri.js";

/** One way to log in: git config, and the variables that it reads. */
export interface Login {
  readonly settings: readonly (readonly [key: string, value: string])[];
  readonly env?: Environment;
}

const HELPER =
  '!f() { test "$1" != get || printf "username=%s\\npassword=%s\\n" "$PACKHORSE_URL_USER" "$PACKHORSE_URL_PASSWORD"; }; f';

/** What git would try for this URL, in order. None if git must get the user in the URL itself. */
export async function loginsOf(context: RemoteContext): Promise<Login[]> {
  const { uri } = context;
  // For this host alone, so that a redirect does not take the login elsewhere.
  const section = `credential.${uri.with({ user: null, path: "" })}`;
  const asWritten: Login = {
    settings: ["", HELPER].map((helper) => [`${section}.helper`, helper]),
    env: { PACKHORSE_URL_USER: uri.user ?? "", PACKHORSE_URL_PASSWORD: uri.pass ?? "" },
  };
  if (uri.pass !== null) return [asWritten];
  if (uri.user === null || (await selectsSettings(uri.user, context))) return [];
  // A token needs no password. If the server wants one, git asks its helpers and then the user.
  return [asWritten, { settings: [[`${section}.username`, uri.user]] }];
}

/** git config and .netrc can hold settings for each user of a host, and only the URL chooses among them. */
async function selectsSettings(user: string, { uri, config, env }: RemoteContext): Promise<boolean> {
  const marks = [user, encodeURIComponent(user)].map((name) => `://${name}@`);
  const keys = config.keys().filter((key) => /^(?:http|credential)\./.test(key));
  if (keys.some((key) => marks.some((mark) => key.includes(mark)))) return true;
  const netrc = env.HOME ? await readFile(join(env.HOME, ".netrc"), "utf8").catch(() => "") : "";
  return netrc.split(/\s+/).includes(uri.host ?? "");
}

/** Takes the login out of what git or a server said. A short word that is not in a URL is left, as it may be any word. */
export function withoutLogin(text: string, { user, pass, path }: URIish): string {
  const secrets = [user ?? "", pass ?? ""].filter((word) => looksLikeToken(word) && !path.includes(word));
  return secrets.reduce((rest, word) => rest.replaceAll(word, "***"), text.replace(/(https?:\/\/)[^/'\s]*@/gi, "$1"));
}
