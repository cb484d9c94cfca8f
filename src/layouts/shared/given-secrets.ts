// What the user has handed over to open a remote with, and so what they expect to find there.
import type { RemoteContext } from "../../transport/remote/context.js";

export function usesKeyFile({ options, settings, env }: RemoteContext): boolean {
  return !options.keyring && Boolean(settings.keyFile ?? env.PACKHORSE_KEY?.trim());
}

/** A program that brings its own keyring has said whose keys to use, so the environment's passphrase is not its to take. */
export function givenPassphrase({ options, env }: RemoteContext): string | undefined {
  return options.passphrase ?? (options.keyring ? undefined : env.PACKHORSE_PASSPHRASE || undefined);
}

/** Why a remote that is not signed cannot be the one that the user means, to follow "so". Null if it can. */
export function findUnmetExpectation(context: RemoteContext): string | null {
  if (context.settings.trust?.length) return "the trust setting cannot be met";
  const isForVault =
    givenPassphrase(context) !== undefined && !usesKeyFile(context) && context.uri.scheme !== "amazon-s3";
  return isForVault ? "the passphrase that you gave cannot vouch for it" : null;
}
