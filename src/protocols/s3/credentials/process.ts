import { exec } from "node:child_process";
import * as z from "zod/mini";
import { StorageError, throwIfAborted } from "../../../support/errors.js";
import { endTree } from "../../../support/process-tree.js";
import { reportUrgently } from "../../../support/progress.js";
import { decodeSavedText, printable, splitLines } from "../../../support/text.js";
import type { CredentialSearch, Keys } from "./credentials.js";

const OUTPUT = z.object({
  Version: z.literal(1),
  AccessKeyId: z.string().check(z.minLength(1)),
  SecretAccessKey: z.string().check(z.minLength(1)),
  SessionToken: z.nullish(z.string()),
  Expiration: z.nullish(z.union([z.string(), z.number()])),
});
const RELAY_EVERY_MS = 1000;
/** Many such programs take a second or two to start. */
const QUIET_RELAYS = 2;
const MAX_QUOTED = 1000;

export class ProcessFailure extends StorageError {}

/** No message shows the command or its standard output, since either may hold a secret. */
export async function runCredentialProcess(search: CredentialSearch, profile: string, command: string): Promise<Keys> {
  const program = `credential_process of the AWS profile "${printable(profile)}"`;
  const failure = (fault: string): StorageError => new ProcessFailure("NO_CREDENTIALS", `The ${program} ${fault}.`);
  throwIfAborted(search.signal);
  const { ending, stdout, stderr } = await run(search, program, command);
  throwIfAborted(search.signal);
  if (ending !== null) {
    const words = printable(stderr.replace(/\s+/g, " ").trim().slice(-MAX_QUOTED)).replace(/\.$/, "");
    throw failure(`failed (${ending})${words && `: ${words}`}`);
  }
  let json: unknown;
  try {
    json = JSON.parse(decodeSavedText(stdout));
  } catch {
    throw failure("did not print JSON");
  }
  const { data, error } = OUTPUT.safeParse(json);
  if (!data) throw failure(`printed no valid ${String(error?.issues[0]?.path[0] ?? "credentials")}`);
  const expiration = new Date(data.Expiration || Number.NaN);
  if (expiration.getTime() < Date.now())
    throw failure(`printed credentials that expired at ${expiration.toISOString()}`);
  return {
    accessKeyId: data.AccessKeyId,
    secretAccessKey: data.SecretAccessKey,
    sessionToken: data.SessionToken || undefined,
    expiration: Number.isNaN(expiration.getTime()) ? undefined : expiration,
  };
}

/** A program that takes long may be waiting for the user to sign in, so it gets no time limit, and its words are shown. */
function run(
  { context, signal }: CredentialSearch,
  program: string,
  command: string,
): Promise<{ ending: string | null; stdout: Buffer; stderr: string }> {
  return new Promise((resolve) => {
    const warn = (text: string): void => reportUrgently(context.options.monitor, text);
    let [unshown, isAnnounced, relays] = ["", false, 0];
    const relay = setInterval(() => {
      if (++relays <= QUIET_RELAYS && unshown === "") return;
      if (!isAnnounced) warn(`Waiting for the ${program}.`);
      for (const line of splitLines(unshown.replaceAll("\r", "\n"))) warn(`credential_process: ${printable(line)}`);
      [unshown, isAnnounced] = ["", true];
    }, RELAY_EVERY_MS);
    // The user's own command line, which the AWS SDKs give to a shell.
    const options = { env: context.env, encoding: "buffer", windowsHide: true } as const;
    const child = exec(command, options, (error, stdout, stderr) => {
      clearInterval(relay);
      signal.removeEventListener("abort", end);
      resolve({ ending: error && (error.signal ?? `exit code ${error.code}`), stdout, stderr: stderr.toString() });
    });
    const end = async (): Promise<void> => {
      if (child.pid !== undefined) await endTree(child.pid).catch(() => {});
      child.kill();
      // A program that has left the tree may hold the pipes open.
      for (const pipe of [child.stdout, child.stderr]) pipe?.destroy();
    };
    signal.addEventListener("abort", end);
    child.stdin?.end();
    child.stderr?.on("data", (chunk: Buffer) => {
      unshown += chunk.toString();
    });
  });
}
