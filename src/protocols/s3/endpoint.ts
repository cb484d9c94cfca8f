// Which server a remote means. Nothing here loads the AWS SDK, looks for credentials or uses the network.
import type { Environment } from "../../support/process.js";
import type { RemoteContext } from "../../transport/remote/context.js";
import { type Profile, selectProfile } from "./profiles.js";

type Sources = Pick<RemoteContext, "settings" | "env">;

/** The endpoint of an `s3://` URL as it was written, unchecked; undefined for AWS itself. */
export async function resolveEndpoint(sources: Sources, urlProfile: string | null): Promise<string | undefined> {
  return s3EndpointOf(sources, await selectProfile(sources.env, urlProfile ?? sources.settings.profile));
}

export function s3EndpointOf({ settings, env }: Sources, profile: Profile): string | undefined {
  return settings.endpoint ?? (env.S3_ENDPOINT?.trim() || configuredEndpoint("s3", env, profile));
}

/** A service's endpoint by the AWS CLI's rules. */
export function configuredEndpoint(
  service: "s3" | "sts",
  env: Environment,
  { section, files }: Profile,
): string | undefined {
  if (isTrue(env.AWS_IGNORE_CONFIGURED_ENDPOINT_URLS || section.ignore_configured_endpoint_urls)) return undefined;
  return (
    env[`AWS_ENDPOINT_URL_${service.toUpperCase()}`]?.trim() ||
    env.AWS_ENDPOINT_URL?.trim() ||
    files.services.get(section.services ?? "")?.[`${service}.endpoint_url`] ||
    section.endpoint_url
  );
}

export function isTrue(value: string | undefined): boolean {
  return value?.trim().toLowerCase() === "true";
}
