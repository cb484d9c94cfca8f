import type { InitVaultOptions } from "../../index.js";
import type { CommandSpec } from "./command.js";
import { memberLine } from "./members/members.js";
import { NewPassphrasePrompt } from "./members/new-passphrase.js";
import { onRemote, quoteRemote } from "./remote.js";

export const init: CommandSpec = {
  name: "init",
  operands: "<remote>",
  summary: "found an empty vault, with your key or a passphrase",
  description:
    "Found a vault that has no refs yet. Its member is your OpenPGP key, as it would be after a first push. With " +
    "--passphrase, a passphrase opens the vault, and no machine needs a key or gpg.",
  options: {
    "--passphrase": "ask for a new passphrase, or take it from PACKHORSE_NEW_PASSPHRASE",
    "--object-format <format>": "sha1 or sha256; by default this repository's, or else sha1",
  },
  examples: ["init origin --passphrase", "init s3://bucket/project"],
  run: onRemote(async (upkeep, call) => {
    const prompt = new NewPassphrasePrompt(upkeep, call);
    const data = await upkeep.init({
      newPassphrase: call.options.passphrase ? prompt.read : undefined,
      objectFormat: call.options.objectFormat as InitVaultOptions["objectFormat"],
    });
    const own = data.members.find((member) => member.passphrase);
    if (own) await prompt.remember(own.fingerprint);
    const advice = own
      ? "Keep the passphrase in your password manager. Nobody can reset it."
      : "Keep a copy of your secret key somewhere else, or add a passphrase as a spare: " +
        `git packhorse members add ${quoteRemote(upkeep)} --passphrase`;
    const members = ["Its members are:", ...data.members.map((member) => `  ${memberLine(member)}`), advice];
    return { data, lines: [`Founded an empty vault at ${data.url}`, ...(data.roster ? members : [])] };
  }),
};
