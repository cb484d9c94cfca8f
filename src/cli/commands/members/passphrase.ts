import type { CommandSpec } from "../command.js";
import { onRemote } from "../remote.js";
import { NewPassphrasePrompt } from "./new-passphrase.js";

export const passphraseChange: CommandSpec = {
  name: "passphrase change",
  operands: "<remote> [fingerprint]",
  summary: "replace a passphrase with a new one",
  description:
    "Replace the passphrase that you open the vault with, or that of the member with this fingerprint. The new one is " +
    "asked for, or taken from PACKHORSE_NEW_PASSPHRASE. The old one opens nothing that is pushed later. Someone " +
    "with a member's key need not know the old one.",
  examples: ["passphrase change origin"],
  run: onRemote(async (upkeep, call) => {
    const prompt = new NewPassphrasePrompt(upkeep, call);
    const data = await upkeep.changePassphrase(prompt.read, { member: call.operands[1] });
    if (data.wasOwn) await prompt.remember(data.added.fingerprint);
    return {
      data,
      lines: [
        `Changed the passphrase. Its member was ${data.removed.fingerprint}, and is now ${data.added.fingerprint}.`,
        "The old one opens nothing that is pushed from now on. Other machines will ask for the new one.",
      ],
    };
  }),
};

export const passphraseExport: CommandSpec = {
  name: "passphrase export",
  operands: "<remote>",
  summary: "print the secret key that a passphrase opens",
  description:
    "Print the OpenPGP secret key that your passphrase opens, armored and protected by that passphrase. gpg can " +
    "import it, and release 0.1.0 can take it as a key file.",
  examples: ["passphrase export origin > vault-key.asc"],
  run: onRemote(async (upkeep, call) => {
    const data = await upkeep.exportPassphraseKey();
    if (call.monitor.verbosity > 0 && !call.options.json)
      call.monitor.say(`The key is protected by the vault's passphrase. With it, clone like this:\n  ${data.clone}`);
    return { data, lines: [data.key.trimEnd()] };
  }),
};
