// The AWS config and credentials files. The SDK's own reader misses forms that the AWS CLI takes (names with spaces,
// keys in capitals, `key: value`), and looks for the home folder in process.env.
import { readFile } from "node:fs/promises";
import { homedir } from "node:os";
import { join } from "node:path";
import { hasCode, messageOf } from "../../support/errors.js";
import type { Environment } from "../../support/process.js";
import { decodeSavedText } from "../../support/text.js";

/** Keys are in lower case. One that is indented below `s3 =` is `s3.KEY`. */
export type Section = Readonly<Record<string, string | undefined>>;

export interface AwsFiles {
  readonly configPath: string;
  readonly credentialsPath: string;
  readonly profiles: ReadonlyMap<string, Section>;
  readonly services: ReadonlyMap<string, Section>;
  /** Why a file that is there could not be read. */
  readonly unreadable: readonly string[];
}

export interface Profile {
  /** Absent where nobody named one, so that `default` applies. */
  readonly name: string | undefined;
  /** Whether the URL or a setting named it, which is like the AWS CLI's `--profile`. */
  readonly isExplicit: boolean;
  /** Whether only `AWS_DEFAULT_PROFILE` named it. */
  readonly isFallback: boolean;
  /** Empty if the files have no such profile. */
  readonly section: Section;
  readonly files: AwsFiles;
}

const CREDENTIAL_KEYS = /^(?:aws_access_key_id|role_arn|credential_process|login_session|sso_.*)$/;
const CREDENTIAL_VARIABLES = [
  "AWS_ACCESS_KEY_ID",
  "AWS_WEB_IDENTITY_TOKEN_FILE",
  "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
  "AWS_CONTAINER_CREDENTIALS_FULL_URI",
];

/** @param explicit the profile that the URL or a setting names */
export async function selectProfile(env: Environment, explicit: string | undefined): Promise<Profile> {
  const files = await readAwsFiles(env);
  const named = explicit ?? (env.AWS_PROFILE?.trim() || undefined);
  const name = named ?? fallbackProfile(env, files);
  const section = files.profiles.get(name ?? "default") ?? {};
  return { name, isExplicit: explicit !== undefined, isFallback: name !== named, section, files };
}

/** The AWS CLI's older variable. The SDKs ignore it, so it never displaces credentials that they would use. */
function fallbackProfile(env: Environment, { profiles }: AwsFiles): string | undefined {
  const name = env.AWS_DEFAULT_PROFILE?.trim() ?? "";
  const hasDefault = Object.keys(profiles.get("default") ?? {}).some((key) => CREDENTIAL_KEYS.test(key));
  const hasOthers = hasDefault || CREDENTIAL_VARIABLES.some((variable) => env[variable]);
  return !hasOthers && profiles.has(name) ? name : undefined;
}

/** Expands `~` and variables, as the AWS CLI does. */
export function expandPath(path: string, env: Environment): string {
  return path
    .trim()
    .replace(/^~(?=[/\\])/, () => env.HOME ?? homedir())
    .replace(/\$(?:(\w+)|\{(\w+)\})/g, (whole, bare?: string, braced?: string) => env[bare ?? braced ?? ""] ?? whole);
}

export async function readAwsFiles(env: Environment): Promise<AwsFiles> {
  const pathOf = (given: string | undefined, name: string): string =>
    given ? expandPath(given, env) : join(env.HOME ?? homedir(), ".aws", name);
  const configPath = pathOf(env.AWS_CONFIG_FILE, "config");
  const credentialsPath = pathOf(env.AWS_SHARED_CREDENTIALS_FILE, "credentials");
  const unreadable: string[] = [];
  const read = (path: string): Promise<[string, Section][]> =>
    readFile(path).then(
      (bytes) => parseIni(decodeSavedText(bytes)),
      (error: unknown) => {
        if (!hasCode(error, "ENOENT", "ENOTDIR")) unreadable.push(`${path} cannot be read (${messageOf(error)}).`);
        return [];
      },
    );
  const [config, credentials] = await Promise.all([read(configPath), read(credentialsPath)]);

  const [profiles, services] = [new Map<string, Section>(), new Map<string, Section>()];
  const merge = (into: Map<string, Section>, name: string, section: Section): void => {
    into.set(name, { ...into.get(name), ...section });
  };
  for (const [title, section] of config) {
    const [, kind, , name] = /^(profile|services)\s+(["']?)(.+)\2$/.exec(title) ?? [];
    if (name !== undefined) merge(kind === "profile" ? profiles : services, name, section);
  }
  const defaults = profiles.has("default") ? [] : config.filter(([title]) => title === "default");
  for (const [title, section] of [...defaults, ...credentials]) merge(profiles, title, section);
  return { configPath, credentialsPath, profiles, services, unreadable };
}

function parseIni(text: string): [string, Section][] {
  const sections: [string, Record<string, string>][] = [];
  let parent: { key: string; indent: number } | undefined;
  for (const raw of text.split("\n")) {
    const line = raw.replace(/("[^"]*"|'[^']*')|(?:^|\s)[#;].*/g, "$1").trim();
    // Even a malformed header ends a section, or its keys would be taken for those of the profile above.
    if (line.startsWith("[")) {
      sections.push([/^\[(.*)\]/.exec(line)?.[1]?.trim() ?? "", {}]);
      parent = undefined;
      continue;
    }
    const [, name, value] = /^([^=:]+?)\s*[=:]\s*(.*)$/.exec(line) ?? [];
    const section = sections.at(-1)?.[1];
    if (!section || name === undefined) continue;
    const [key, indent] = [name.toLowerCase(), raw.search(/\S/)];
    const isNested = parent !== undefined && indent > parent.indent;
    if (indent === 0) parent = undefined;
    // People quote values, though the AWS CLI would take the quotes for part of them. A command's are the shell's.
    const bare = key === "credential_process" ? value : value?.replace(/^(["'])([^"']*)\1$/, "$2");
    if (!bare) {
      if (!isNested) parent = { key, indent };
      continue;
    }
    // A key that is indented just like `s3 =` is the section's own to the AWS CLI, and a nested one to the SDKs.
    if (!isNested) section[key] = bare;
    if (parent) section[`${parent.key}.${key}`] = bare;
  }
  return sections;
}
