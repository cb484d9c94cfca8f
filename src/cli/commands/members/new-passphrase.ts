// A new passphrase comes from its own variable or from the user. A helper, or PACKHORSE_PASSPHRASE, holds some other secret.
import {
  checkNewPassphrase,
  generatePassphrase,
  MIN_CHARACTERS,
  normalizePassphrase,
} from "../../../crypto/passphrase/rules.js";
import type { Upkeep } from "../../../index.js";
import { KeyError } from "../../../support/errors.js";
import { configOf } from "../../../transport/remote/context.js";
import { type Asker, promptForPassphrase, rememberPassphrase } from "../../../transport/remote/credential.js";
import type { Call } from "../command.js";
import { findLocal } from "../remote.js";

/** GitHub's and GitLab's. A script's askpass program answers every question with one. */
const HOST_TOKEN = /^(?:gh[opsu]_|github_pat_|gl(?:pat|cbt|dt)-)\S+$/;

export class NewPassphrasePrompt {
  readonly #upkeep: Upkeep;
  readonly #call: Call;
  #typed: string | undefined;

  constructor(upkeep: Upkeep, call: Call) {
    this.#upkeep = upkeep;
    this.#call = call;
  }

  readonly read = async (): Promise<string> => {
    const given = process.env.PACKHORSE_NEW_PASSPHRASE;
    if (given) return given;
    const { monitor } = this.#call;
    monitor.say(`Enter a new passphrase of at least ${MIN_CHARACTERS} characters, or nothing to have one generated.`);
    const chosen = await this.#ask("new-passphrase");
    if (HOST_TOKEN.test(chosen)) {
      const message =
        "The answer is a git host's token, which the host knows. Unset GIT_ASKPASS, or set PACKHORSE_NEW_PASSPHRASE.";
      throw new KeyError("BAD_PASSPHRASE", message);
    }
    const passphrase = chosen === "" ? generatePassphrase() : checkNewPassphrase(chosen);
    if (chosen === "")
      monitor.say(`Save this in your password manager, then enter it from there:\n\n    ${passphrase}\n`);
    if ((await this.#ask("new-passphrase-again")) !== passphrase)
      throw new KeyError("BAD_PASSPHRASE", "The two passphrases differ, so neither was set. Start again.");
    this.#typed = passphrase;
    return passphrase;
  };

  /** Offers git's credential helpers what was typed, once it has become this member's. */
  async remember(fingerprint: string): Promise<void> {
    if (this.#typed) await rememberPassphrase(await this.#asker(), fingerprint, this.#typed);
  }

  async #ask(what: string): Promise<string> {
    const { passphrase, words } = await promptForPassphrase(await this.#asker(), what);
    if (passphrase !== null) return normalizePassphrase(passphrase);
    throw new KeyError(
      "BAD_PASSPHRASE",
      `git got no new passphrase from you (${words.join("; ")}). Enter it in a terminal, or set PACKHORSE_NEW_PASSPHRASE. ` +
        "PACKHORSE_PASSPHRASE only opens a vault.",
    );
  }

  async #asker(): Promise<Asker> {
    const local = await findLocal();
    return { uri: this.#upkeep.uri, local, config: await configOf(local), env: process.env, signal: this.#call.signal };
  }
}
