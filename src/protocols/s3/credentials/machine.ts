// The role of the machine, container or CI job. Metadata services are local, so no proxy applies to them.

import { summarize } from "../errors/classify.js";
import { type CredentialSearch, type Credentials, isMetadataDisabled, noCredentials, SILENT } from "./credentials.js";

/** Null where there is no such role. */
export async function machineCredentials(search: CredentialSearch): Promise<Credentials | null> {
  const { AWS_ROLE_ARN: arn, AWS_WEB_IDENTITY_TOKEN_FILE: tokenFile, AWS_ROLE_SESSION_NAME } = search.context.env;
  if (arn && tokenFile) {
    const role = { arn, tokenFile, sessionName: AWS_ROLE_SESSION_NAME || undefined };
    const keys = await (await import("./sts.js")).assumeRoleWithToken(search, role);
    return { ...keys, source: "AWS_WEB_IDENTITY_TOKEN_FILE" };
  }
  return (await containerCredentials(search)) ?? instanceCredentials(search);
}

export async function containerCredentials({ context: { env } }: CredentialSearch): Promise<Credentials | null> {
  if (!env.AWS_CONTAINER_CREDENTIALS_RELATIVE_URI && !env.AWS_CONTAINER_CREDENTIALS_FULL_URI) return null;
  const { fromHttp } = await import("@aws-sdk/credential-provider-http");
  try {
    // Empty strings keep the SDK from looking in process.env.
    const keys = await fromHttp({
      awsContainerCredentialsRelativeUri: env.AWS_CONTAINER_CREDENTIALS_RELATIVE_URI ?? "",
      awsContainerCredentialsFullUri: env.AWS_CONTAINER_CREDENTIALS_FULL_URI ?? "",
      awsContainerAuthorizationToken: env.AWS_CONTAINER_AUTHORIZATION_TOKEN ?? "",
      awsContainerAuthorizationTokenFile: env.AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE ?? "",
      logger: SILENT,
    })();
    return { ...keys, source: "the container's role" };
  } catch (cause) {
    throw noCredentials(`The container's credentials service gave no credentials: ${summarize(cause)}.`, { cause });
  }
}

/** Away from EC2 nothing answers, which cannot be told from a failure. */
export async function instanceCredentials({ context, profile }: CredentialSearch): Promise<Credentials | null> {
  if (isMetadataDisabled(context.env)) return null;
  const { fromInstanceMetadata } = await import("@smithy/credential-provider-imds");
  const keys = await fromInstanceMetadata({ profile: profile.name, logger: SILENT })().catch(() => null);
  return keys && { ...keys, source: "the machine's role" };
}
