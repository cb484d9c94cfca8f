import { throwIfAborted } from "../../../support/errors.js";
import { collectProgram, streamProgram } from "../../../support/process.js";
import { whilePrompting } from "../../../support/progress.js";
import { printable } from "../../../support/text.js";
import { summarize } from "../errors/classify.js";
import { type CredentialSearch, noCredentials } from "./credentials.js";

/** Asks through the program that git would ask for a password. A helper's standard input belongs to git. */
export async function askForMfaCode(search: CredentialSearch, role: string, device: string): Promise<string> {
  const { context, signal, profile } = search;
  const { env, config, options } = context;
  const failure = (reason: string): Error =>
    noCredentials(
      `The AWS profile "${role}" needs an MFA code, and ${reason}. Set core.askPass, or export a session` +
        `${profile.isExplicit ? ", and take the profile out of the URL and the settings" : ""}: ` +
        `eval "$(aws configure export-credentials --profile ${profile.name ?? "default"} --format env)"`,
    );
  const program = env.GIT_ASKPASS ?? config.get("core.askPass") ?? env.SSH_ASKPASS;
  if (!program) throw failure("git has no askpass program to ask for it");
  const ask = (): ReturnType<typeof collectProgram> =>
    collectProgram(streamProgram(program, [`MFA code for ${printable(device)}: `], { env, signal }));
  const { code, stdout } = await whilePrompting(options.monitor, ask).catch((error: unknown) => {
    throwIfAborted(signal);
    throw failure(`${program} could not be run (${summarize(error)})`);
  });
  const answer = stdout.toString().split("\n")[0]?.replace(/\s/g, "") ?? "";
  // Anything else may be a password from a program that answers every question alike, and STS would echo it.
  if (code !== 0 || !/^\d{6}$/.test(answer)) throw failure(`${program} gave no code of six digits`);
  return answer;
}
