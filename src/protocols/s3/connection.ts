// Where S3 is and who we are there: our settings first, then the AWS SDK's usual sources.
import { homedir } from "node:os";
import { join } from "node:path";
import type { S3ClientConfig } from "@aws-sdk/client-s3";
import { type ParsedIniData, parseKnownFiles } from "@smithy/core/config";
import { UsageError } from "../../support/errors.js";
import { printable } from "../../support/text.js";
import type { RemoteContext } from "../../transport/context.js";
import { StorageError } from "../../transport/errors.js";

export interface S3Connection {
  /** Absent for AWS itself. */
  readonly endpoint?: string;
  /** If absent, the SDK asks the machine's instance metadata. */
  readonly region?: string;
  readonly pathStyle: boolean;
  readonly profile?: string;
  readonly credentials: S3ClientConfig["credentials"];
}

const ignore = (): void => {};
/** Without a logger of ours, the SDK prints to the console. */
const SILENT = { debug: ignore, info: ignore, warn: ignore, error: ignore };

export async function resolveConnection(
  { settings, env }: RemoteContext,
  urlProfile: string | null,
): Promise<S3Connection> {
  const home = env.HOME ?? homedir();
  const files = {
    filepath: env.AWS_SHARED_CREDENTIALS_FILE || join(home, ".aws", "credentials"),
    configFilepath: env.AWS_CONFIG_FILE || join(home, ".aws", "config"),
    ignoreCache: true,
  };
  const sections = await parseKnownFiles(files);
  const profile = urlProfile ?? settings.profile ?? (env.AWS_PROFILE || undefined);
  const section = sections[profile ?? "default"];
  // The SDK would go on to the machine's own role: a different identity from the one that was asked for.
  if (profile !== undefined && !section) {
    throw new StorageError(
      "NO_CREDENTIALS",
      `The AWS profile "${printable(profile)}" is in neither ${files.filepath} nor ${files.configFilepath}. ` +
        "Check its name, or create it: aws configure --profile NAME",
    );
  }

  const ignoreConfigured =
    (env.AWS_IGNORE_CONFIGURED_ENDPOINT_URLS ?? section?.ignore_configured_endpoint_urls) === "true";
  const configured = env.AWS_ENDPOINT_URL_S3 || env.AWS_ENDPOINT_URL || profileEndpoint(sections, section);
  const endpoint = settings.endpoint ?? (env.S3_ENDPOINT || (ignoreConfigured ? undefined : configured));
  if (endpoint !== undefined && !(/^\s*https?:\/\//.test(endpoint) && URL.canParse(endpoint))) {
    throw new UsageError(
      "INVALID_SETTING",
      "The S3 endpoint (AWS_ENDPOINT_URL, S3_ENDPOINT or the profile's) must be a URL that starts with https:// or http://.",
    );
  }
  // The Rust git-remote-s3, whose variable S3_ENDPOINT is, needs no region with it.
  const fallbackRegion = env.AWS_DEFAULT_REGION || (env.S3_ENDPOINT ? "us-east-1" : undefined);
  const [accessKeyId, secretAccessKey] = [env.AWS_ACCESS_KEY_ID?.trim(), env.AWS_SECRET_ACCESS_KEY?.trim()];
  return {
    endpoint: endpoint?.trim(),
    region: (settings.region ?? (env.AWS_REGION || section?.region || fallbackRegion))?.trim(),
    pathStyle: settings.pathStyle ?? endpoint !== undefined,
    profile,
    credentials:
      profile === undefined && accessKeyId && secretAccessKey
        ? { accessKeyId, secretAccessKey, sessionToken: env.AWS_SESSION_TOKEN?.trim() || undefined }
        : (await import("./sdk-credentials.js")).defaultProvider({ ...files, profile, logger: SILENT }),
  };
}

function profileEndpoint(sections: ParsedIniData, section: ParsedIniData[string] | undefined): string | undefined {
  return sections[`services.${section?.services}`]?.["s3.endpoint_url"] ?? section?.endpoint_url;
}
