// The credentials that one profile leads to. The SDK's own reader hides why a step failed, and goes on to other sources.

import { printable } from "../../../support/text.js";
import type { AwsFiles, Section } from "../profiles.js";
import {
  type CredentialSearch,
  type Credentials,
  exportedKeys,
  type Keys,
  legacyToken,
  noCredentials,
} from "./credentials.js";
import { containerCredentials, instanceCredentials } from "./machine.js";
import { runCredentialProcess } from "./process.js";

/** Null if the profile says nothing of credentials. */
export async function profileCredentials(search: CredentialSearch, name: string): Promise<Credentials | null> {
  const keys = await keysOf(search, name, []);
  return keys && { ...keys, source: `the profile "${printable(name)}"` };
}

/** Whether a role on the way to a profile's credentials asks for a code. */
export function needsMfa({ profiles }: AwsFiles, name: string): boolean {
  const seen = new Set<Section>();
  for (let section = profiles.get(name); section?.role_arn && !seen.has(section); ) {
    if (seen.size > 0 && staticKeys(section)) return false;
    if (section.mfa_serial) return true;
    seen.add(section);
    section = profiles.get(section.source_profile ?? "");
  }
  return false;
}

/** @param roles the profiles whose roles wait for these keys */
async function keysOf(search: CredentialSearch, name: string, roles: readonly string[]): Promise<Keys | null> {
  const section = search.profile.files.profiles.get(name) ?? {};
  const { role_arn, source_profile, credential_source, web_identity_token_file, credential_process } = section;
  const own = staticKeys(section);
  // A source's own keys come before its role, so that a profile can be its own source.
  if (own && roles.length > 0) return own;
  if (roles.includes(name))
    return incomplete(search, name, `is in a circle of source_profile: ${[...roles, name].join(", ")}`);
  if (role_arn && !source_profile !== !credential_source) {
    const source = source_profile
      ? await keysOf(search, source_profile, [...roles, name])
      : await namedSource(search, name, credential_source);
    if (source) return (await import("./sts.js")).assumeRole(search, name, section, source);
    const origin = source_profile ? `the profile "${source_profile}"` : credential_source;
    return incomplete(search, name, `takes its credentials from ${origin}, which has none`);
  }
  if (own) return own;
  if (role_arn && web_identity_token_file) {
    const role = { arn: role_arn, tokenFile: web_identity_token_file, sessionName: section.role_session_name };
    return (await import("./sts.js")).assumeRoleWithToken(search, role);
  }
  if (credential_process) return runCredentialProcess(search, name, credential_process);
  if (section.sso_session ?? section.sso_start_url ?? section.sso_account_id ?? section.login_session) {
    return (await import("./sign-in.js")).signedInKeys(search, name, section);
  }
  if (credential_source && !role_arn && roles.length > 0) return namedSource(search, name, credential_source);
  const { AWS_ROLE_ARN, AWS_WEB_IDENTITY_TOKEN_FILE } = search.context.env;
  if (role_arn && !(AWS_ROLE_ARN && AWS_WEB_IDENTITY_TOKEN_FILE))
    return incomplete(search, name, "has role_arn, so it needs either source_profile or credential_source");
  return section.aws_access_key_id
    ? incomplete(search, name, "has aws_access_key_id but no aws_secret_access_key")
    : null;
}

/** For a profile that was meant to have credentials. If it was named, only exported keys may stand in for them. */
function incomplete({ profile, context }: CredentialSearch, name: string, fault: string): null {
  if (profile.name === undefined || (!profile.isExplicit && exportedKeys(context.env))) return null;
  throw noCredentials(`The AWS profile "${name}" ${fault}.`);
}

function staticKeys(section: Section): Keys | null {
  const { aws_access_key_id: accessKeyId, aws_secret_access_key: secretAccessKey } = section;
  const sessionToken = section.aws_session_token ?? legacyToken(accessKeyId, section.aws_security_token);
  return accessKeyId && secretAccessKey ? { accessKeyId, secretAccessKey, sessionToken } : null;
}

async function namedSource(search: CredentialSearch, name: string, source = ""): Promise<Keys | null> {
  switch (source.toLowerCase()) {
    case "environment":
      return exportedKeys(search.context.env);
    case "ecscontainer":
      return containerCredentials(search);
    case "ec2instancemetadata":
      return instanceCredentials(search);
    default:
      throw noCredentials(
        `The AWS profile "${name}" must have Environment, EcsContainer or Ec2InstanceMetadata as its credential_source.`,
      );
  }
}
