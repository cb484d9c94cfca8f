// Where S3 is and who we are there: our settings first, then the AWS CLI's sources.
import { UsageError } from "../../support/errors.js";
import type { Environment } from "../../support/process.js";
import type { RemoteContext } from "../../transport/remote/context.js";
import type { Settings } from "../../transport/remote/settings.js";
import { type CredentialFinder, exportedKeys, isMetadataDisabled, noCredentials } from "./credentials/credentials.js";
import { configuredEndpoint, isTrue, s3EndpointOf } from "./endpoint.js";
import type { CaBundle } from "./http/certificates.js";
import { expandPath, type Profile, selectProfile } from "./profiles.js";

export interface S3Connection {
  /** Absent for AWS itself. */
  readonly endpoint?: string;
  readonly region: string;
  readonly pathStyle: boolean;
  readonly useFips?: boolean;
  readonly useDualStack?: boolean;
  readonly caBundle: CaBundle | undefined;
  readonly findCredentials: CredentialFinder;
}

/** What the AWS CLI signs for when it has no region. A store that wants another says which. */
export const DEFAULT_REGION = "us-east-1";

export async function resolveConnection(context: RemoteContext, urlProfile: string | null): Promise<S3Connection> {
  const { settings, env } = context;
  const profile = await selectProfile(env, urlProfile ?? settings.profile);
  const { name, section, files } = profile;
  if (name !== undefined && !files.profiles.has(name)) {
    const advice = files.unreadable.join(" ") || "Check its name, or create it: aws configure --profile NAME";
    throw noCredentials(
      `The AWS profile "${name}" is in neither ${files.credentialsPath} nor ${files.configPath}. ${advice}`,
    );
  }
  const endpoint = s3EndpointOf(context, profile);
  if (endpoint !== undefined && !(/^https?:\/\//i.test(endpoint) && URL.canParse(endpoint))) {
    throw new UsageError(
      "INVALID_SETTING",
      "The S3 endpoint (AWS_ENDPOINT_URL, S3_ENDPOINT or the profile's) must be a URL that starts with https:// or http://.",
    );
  }
  const isAws = endpoint === undefined;
  const region =
    settings.region ??
    (env.AWS_REGION?.trim() ||
      section.region ||
      env.AWS_DEFAULT_REGION?.trim() ||
      (mayBeAws(endpoint) &&
        !isMetadataDisabled(env) &&
        (await (await import("./machine-region.js")).machineRegion())) ||
      DEFAULT_REGION);
  const style = section["s3.addressing_style"];
  // A profile that is meant for Amazon says nothing of the store that a setting or a variable names.
  const isVirtual = style === "virtual" && endpoint === configuredEndpoint("s3", {}, profile);
  const exported = name === undefined ? exportedKeys(env) : null;
  return {
    endpoint,
    region,
    pathStyle: settings.pathStyle ?? (style === "path" || (!isAws && !isVirtual)),
    useFips: isAws && isTrue(env.AWS_USE_FIPS_ENDPOINT || section.use_fips_endpoint),
    useDualStack:
      isAws &&
      isTrue(env.AWS_USE_DUALSTACK_ENDPOINT || section["s3.use_dualstack_endpoint"] || section.use_dualstack_endpoint),
    caBundle: caBundleOf(env, profile),
    findCredentials: async (tools) =>
      exported ?? (await import("./credentials/chain.js")).findCredentials({ ...tools, context, profile, region }),
  };
}

export function caBundleOf(env: Environment, { section }: Profile): CaBundle | undefined {
  const candidates = [
    ["AWS_CA_BUNDLE", env.AWS_CA_BUNDLE],
    ["ca_bundle in the AWS profile", section.ca_bundle],
    ["REQUESTS_CA_BUNDLE", env.REQUESTS_CA_BUNDLE],
  ] as const;
  const [source, path] = candidates.find(([, value]) => value?.trim()) ?? [];
  return source && path ? { source, path: expandPath(path, env) } : undefined;
}

function mayBeAws(endpoint: string | undefined): boolean {
  return endpoint === undefined || /\.amazonaws\.com(?:\.cn)?$/.test(new URL(endpoint).hostname);
}

/** Where the store is, even if that comes from the environment, a profile or a client, which a newcomer does not have. */
export async function settingsToShare(
  context: RemoteContext,
): Promise<Pick<Settings, "endpoint" | "region" | "pathStyle">> {
  const client = context.options.s3Client?.config;
  if (!client) {
    const { endpoint, region } = await resolveConnection(context, context.uri.user);
    return { endpoint: endpoint?.replace(/\/\/[^/]*@/, "//"), region, pathStyle: context.settings.pathStyle };
  }
  const at = await client.endpoint?.();
  const endpoint = at && `${at.protocol}//${at.hostname}${at.port ? `:${at.port}` : ""}${at.path.replace(/\/$/, "")}`;
  return { endpoint, region: await client.region(), pathStyle: at && client.forcePathStyle === true };
}
