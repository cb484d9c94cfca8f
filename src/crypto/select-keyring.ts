import { readFile } from "node:fs/promises";
import { KeyError } from "../support/errors.js";
import { expandHome } from "../support/paths.js";
import type { Environment } from "../support/process.js";
import { GpgKeyring } from "./gpg/keyring.js";
import type { Keyring } from "./keyring.js";
import { OpenPgpKeyring } from "./openpgp-keyring.js";

interface KeyringChoice {
  readonly keyFile: string | undefined;
  readonly gpgProgram: string | undefined;
  readonly passphrase: string | undefined;
  readonly env: Environment;
}

export async function selectKeyring({ keyFile, gpgProgram, passphrase, env }: KeyringChoice): Promise<Keyring> {
  if (keyFile !== undefined) {
    const keys = await readFile(expandHome(keyFile, env.HOME)).catch((error: NodeJS.ErrnoException) => {
      // The setting is not shown unless it looks like a path: people paste the key itself there.
      const shown = keyFile.length < 256 && !keyFile.includes("BEGIN PGP") ? ` ${keyFile}` : "";
      throw new KeyError(
        "BAD_KEY_FILE",
        `The key file${shown} cannot be read (${error.code}). Correct the keyFile setting.`,
      );
    });
    return OpenPgpKeyring.load(keys, { passphrase, source: `The key file ${keyFile}` });
  }
  if (env.PACKHORSE_KEY?.trim()) return OpenPgpKeyring.load(env.PACKHORSE_KEY, { passphrase, source: "PACKHORSE_KEY" });
  return new GpgKeyring({ program: gpgProgram && expandHome(gpgProgram, env.HOME), env });
}
