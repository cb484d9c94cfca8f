import { readFile } from "node:fs/promises";
import {
  AssumeRoleCommand,
  type AssumeRoleCommandOutput,
  AssumeRoleWithWebIdentityCommand,
  STSClient,
} from "@aws-sdk/nested-clients/sts";
import { isPackhorseError, messageOf, StorageError, throwIfAborted } from "../../../support/errors.js";
import { decodeSavedText, printable } from "../../../support/text.js";
import { configuredEndpoint, isTrue } from "../endpoint.js";
import { refusesCredentials, statusOf, summarize } from "../errors/classify.js";
import { explainNetwork } from "../errors/explain.js";
import { expandPath, type Section } from "../profiles.js";
import { muteSdkNotice } from "../sdk-notice.js";
import { type CredentialSearch, type Keys, noCredentials } from "./credentials.js";
import { askForMfaCode } from "./mfa.js";

interface TokenRole {
  readonly arn: string;
  readonly tokenFile: string;
  readonly sessionName: string | undefined;
}

export async function assumeRole(
  search: CredentialSearch,
  name: string,
  section: Section,
  source: Keys,
): Promise<Keys> {
  const { role_arn: arn = "", mfa_serial, duration_seconds } = section;
  const command = new AssumeRoleCommand({
    RoleArn: arn,
    RoleSessionName: section.role_session_name ?? `aws-sdk-js-${Date.now()}`,
    ExternalId: section.external_id,
    DurationSeconds: Number.parseInt(duration_seconds ?? "", 10) || undefined,
    SerialNumber: mfa_serial,
    TokenCode: mfa_serial && (await askForMfaCode(search, name, mfa_serial)),
  });
  return askSts(search, arn, source, (client) => client.send(command));
}

export async function assumeRoleWithToken(search: CredentialSearch, role: TokenRole): Promise<Keys> {
  const token = await readFile(expandPath(role.tokenFile, search.context.env)).catch((cause: unknown) => {
    throw noCredentials(`The web identity token for the role ${role.arn} cannot be read: ${messageOf(cause)}.`, {
      cause,
    });
  });
  const command = new AssumeRoleWithWebIdentityCommand({
    RoleArn: role.arn,
    RoleSessionName: role.sessionName ?? `aws-sdk-js-session-${Date.now()}`,
    WebIdentityToken: decodeSavedText(token).trim(),
  });
  return askSts(search, role.arn, undefined, (client) => client.send(command));
}

async function askSts(
  { context, profile, region, handler, signal }: CredentialSearch,
  arn: string,
  source: Keys | undefined,
  send: (client: STSClient) => Promise<Pick<AssumeRoleCommandOutput, "Credentials">>,
): Promise<Keys> {
  const { env } = context;
  const endpoint = configuredEndpoint("sts", env, profile);
  const server = endpoint && URL.canParse(endpoint) ? `STS at ${new URL(endpoint).origin}` : "AWS STS";
  const action = `assume the role ${printable(arn)}`;
  muteSdkNotice();
  try {
    const client = new STSClient({
      endpoint,
      region: profile.section.region ?? region,
      useFipsEndpoint: !endpoint && isTrue(env.AWS_USE_FIPS_ENDPOINT || profile.section.use_fips_endpoint),
      useDualstackEndpoint:
        !endpoint && isTrue(env.AWS_USE_DUALSTACK_ENDPOINT || profile.section.use_dualstack_endpoint),
      ignoreConfiguredEndpointUrls: true,
      credentials: source && { ...source },
      requestHandler: handler,
    });
    const { AccessKeyId, SecretAccessKey, SessionToken, Expiration } = (await send(client)).Credentials ?? {};
    if (!AccessKeyId || !SecretAccessKey) throw new Error("its answer holds no credentials");
    return {
      accessKeyId: AccessKeyId,
      secretAccessKey: SecretAccessKey,
      sessionToken: SessionToken,
      expiration: Expiration,
    };
  } catch (cause) {
    throwIfAborted(signal);
    if (isPackhorseError(cause)) throw cause;
    const message = `${server} did not let you ${action} (${summarize(cause)}).${remedyFor(cause)}`;
    const code = statusOf(cause) === 403 ? "ACCESS_DENIED" : "NO_CREDENTIALS";
    throw (
      explainNetwork(cause, { context, server, action, endpointSource: "AWS_ENDPOINT_URL_STS, or AWS_ENDPOINT_URL" }) ??
      new StorageError(code, message, { cause })
    );
  }
}

function remedyFor(cause: unknown): string {
  if (refusesCredentials(cause)) return " Check or renew the credentials that the role starts from.";
  if (/MultiFactorAuthentication/.test(messageOf(cause))) return " Check mfa_serial, and try again with a new code.";
  if (!/not authorized to perform/i.test(messageOf(cause))) return "";
  return " Check role_arn, that the role's trust policy admits you, and that you may call sts:AssumeRole on it.";
}
