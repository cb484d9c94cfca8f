// The order in which credentials are looked for. Exported keys without a named profile never get as far as this module.
import { hasCode, isPackhorseError, messageOf } from "../../../support/errors.js";
import { reportUrgently } from "../../../support/progress.js";
import { printable } from "../../../support/text.js";
import { readAwsFiles } from "../profiles.js";
import { type CredentialSearch, type Credentials, exportedKeys, type Identity, noCredentials } from "./credentials.js";
import { instanceCredentials, machineCredentials } from "./machine.js";
import { ProcessFailure } from "./process.js";
import { needsMfa, profileCredentials } from "./profile.js";

export async function findCredentials(given: CredentialSearch): Promise<Identity> {
  const { context, previous } = given;
  // Another program may have written a new session into the files.
  const search = previous ? { ...given, profile: { ...given.profile, files: await readAwsFiles(context.env) } } : given;
  const found = await searchInOrder(search);
  if (!found) return { missing: describeAbsence(search) };
  if (previous && found.source !== previous.source) {
    throw noCredentials(`The credentials from ${previous.source} have run out, and it has no new ones.`);
  }
  return found;
}

async function searchInOrder(search: CredentialSearch): Promise<Credentials | null> {
  const { context, profile, previous } = search;
  const name = profile.name ?? "default";
  // As in the AWS CLI, a profile in the URL or a setting shuts exported keys out, and AWS_PROFILE does not.
  const exported = profile.isExplicit ? null : exportedKeys(context.env);
  if (exported && (previous?.source === exported.source || needsMfa(profile.files, name))) return exported;
  const instance = profile.isFallback && (await instanceCredentials(search));
  if (instance) return instance;
  let own: Credentials | null;
  try {
    own = await profileCredentials(search, name);
  } catch (error) {
    if (!isPackhorseError(error) || hasCode(error, "ABORTED")) throw error;
    const section = profile.section;
    const needsLogin = section.sso_session ?? section.sso_start_url ?? section.login_session;
    // Nobody asked for the default profile by name, so its program is only the first thing to try.
    const isOptional = profile.name === undefined && error instanceof ProcessFailure;
    const other =
      exported && needsLogin ? exported : isOptional && (await machineCredentials(search).catch(() => null));
    if (!other) throw error;
    reportUrgently(
      context.options.monitor,
      `${messageOf(error)} The credentials from ${other.source} are used instead.`,
    );
    return other;
  }
  if (own) return own;
  return exported ? ((await machineCredentials(search).catch(() => null)) ?? exported) : machineCredentials(search);
}

function describeAbsence({ context: { env, uri }, profile }: CredentialSearch): string {
  const { name, isExplicit, files } = profile;
  const [hasId, hasSecret] = [env.AWS_ACCESS_KEY_ID?.trim(), env.AWS_SECRET_ACCESS_KEY?.trim()];
  const half = hasId ? "AWS_SECRET_ACCESS_KEY" : "AWS_ACCESS_KEY_ID";
  const sentences = [
    name === undefined ? "No AWS credentials were found." : `The AWS profile "${name}" has no credentials.`,
    ...files.unreadable,
    !isExplicit && !hasId !== !hasSecret && `Only one key of the pair is exported: ${half} is missing.`,
    isExplicit && hasId && "Exported keys do not count while the URL or a setting names a profile.",
    name === undefined
      ? `Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, run aws configure, or name a profile: s3://PROFILE@${uri.host}/…`
      : `Run: aws configure --profile ${name}`,
  ];
  return printable(sentences.filter(Boolean).join(" "));
}
