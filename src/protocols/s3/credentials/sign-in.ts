// Sessions that `aws sso login` and `aws login` leave behind. The SDK finds their tokens in the process's home folder.
import { isPackhorseError, throwIfAborted } from "../../../support/errors.js";
import { summarize } from "../errors/classify.js";
import { explainNetwork } from "../errors/explain.js";
import type { HttpHandler } from "../http/handler.js";
import type { Section } from "../profiles.js";
import { muteSdkNotice } from "../sdk-notice.js";
import { type CredentialSearch, type Keys, noCredentials, SILENT } from "./credentials.js";

export async function signedInKeys(search: CredentialSearch, name: string, section: Section): Promise<Keys> {
  const { context, profile, handler, signal } = search;
  const isSso = Object.keys(section).some((key) => key.startsWith("sso_"));
  // The SDK turns a failure of the network into advice to sign in again.
  let networkFailure: unknown;
  const handle: HttpHandler["handle"] = async (...request) => {
    networkFailure = undefined;
    return handler.handle(...request).catch((error: unknown) => {
      networkFailure = error;
      throw error;
    });
  };
  const init = {
    profile: name,
    filepath: profile.files.credentialsPath,
    configFilepath: profile.files.configPath,
    ignoreCache: true,
    logger: SILENT,
    clientConfig: { requestHandler: { handle }, ...(!isSso && { region: section.region ?? search.region }) },
  };
  muteSdkNotice();
  try {
    return isSso
      ? await (await import("@aws-sdk/credential-provider-sso")).fromSSO(init)()
      : await (await import("@aws-sdk/credential-provider-login")).fromLoginCredentials(init)();
  } catch (cause) {
    throwIfAborted(signal);
    if (isPackhorseError(networkFailure)) throw networkFailure;
    const request = {
      context,
      server: isSso ? "AWS SSO" : "AWS Sign-In",
      action: "give credentials",
      endpointSource: "the profile's region",
    };
    const words = summarize(cause);
    const login = `aws ${isSso ? "sso " : ""}login --profile ${name}`;
    const oddName = [name, section.sso_session ?? ""].find((each) => /[^\w@+.%:/-]/.test(each));
    const remedy = oddName
      ? ` The AWS SDK reads only names of letters, digits and -_@+.%:/, so rename "${oddName}".`
      : /expired|login|authenticat|Unauthorized/i.test(words)
        ? ` Run: ${login}`
        : "";
    const message = `The AWS profile "${name}" gave no credentials: ${words}.${remedy}`;
    throw explainNetwork(networkFailure, request) ?? noCredentials(message, { cause });
  }
}
