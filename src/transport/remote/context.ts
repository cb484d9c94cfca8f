import type { Keyring } from "../../crypto/keyring.js";
import type { GitConfig } from "../../git/config.js";
import type { Repository } from "../../git/repository.js";
import { readUserConfig } from "../../git/run.js";
import { once } from "../../support/async.js";
import { UsageError } from "../../support/errors.js";
import type { Environment } from "../../support/process.js";
import type { TransportOptions } from "../options.js";
import { cloneRecord, type RemoteMemory, recordKey, transientRecord } from "./records.js";
import { resolveSettings, type Settings } from "./settings.js";
import type { URIish } from "./uri.js";

/** All that is known on this side about one remote. */
export interface RemoteContext {
  readonly uri: URIish;
  readonly local: Repository | null;
  /** Absent when the remote was given by URL. */
  readonly remoteName: string | undefined;
  /** The options as the caller gave them. */
  readonly options: TransportOptions;
  /** git config and the options, merged and checked. */
  readonly settings: Settings;
  readonly config: GitConfig;
  readonly env: Environment;
  readonly memory: RemoteMemory;
  /** The caller's keyring, else `keyFile`, else `PACKHORSE_KEY`, else gpg. Loaded on first use. */
  getKeyring(): Promise<Keyring>;
}

export async function createRemoteContext(
  uri: URIish,
  local: Repository | null = null,
  remoteName?: string,
  options: TransportOptions = {},
): Promise<RemoteContext> {
  if (typeof (options.passphrase ?? "") !== "string")
    throw new UsageError("INVALID_SETTING", "The option passphrase must be text.");
  const env = environmentOf(local, options);
  const config = await configOf(local, options);
  const settings = resolveSettings(config, remoteName, options);
  return {
    uri,
    local,
    remoteName,
    options,
    settings,
    config,
    env,
    memory: local ? cloneRecord(local, recordKey({ uri, endpoint: settings.endpoint })) : transientRecord(),
    getKeyring: once(async () => {
      if (options.keyring) return options.keyring;
      const { selectKeyring } = await import("../../crypto/select-keyring.js");
      const passphrase = options.passphrase ?? env.PACKHORSE_PASSPHRASE;
      return selectKeyring({ keyFile: settings.keyFile, passphrase, env, gpgProgram: gpgProgramOf(config) });
    }),
  };
}

function gpgProgramOf(config: GitConfig): string | undefined {
  return config.get("gpg.openpgp.program") ?? config.get("gpg.program");
}

/** Where a relative path starts. */
export function baseFolderOf(local: Repository | null): string {
  return local?.workTree ?? local?.gitDir ?? process.cwd();
}

export function environmentOf(local: Repository | null, options: TransportOptions): Environment {
  return options.env ?? local?.getEnvironment() ?? process.env;
}

/** The repository's config, or outside one the user's. */
export function configOf(local: Repository | null, options: TransportOptions = {}): Promise<GitConfig> {
  return local ? local.getConfig() : readUserConfig(environmentOf(local, options));
}
