// The manual page, made from the commands' own descriptions.
import { COMMANDS } from "../../src/cli/commands/all.js";
import { COMMON_OPTIONS } from "../../src/cli/commands/program.js";

const roff = (text) => text.replaceAll("\\", "\\e").replaceAll("-", "\\-").replace(/^[.']/, "\\&$&");
const terms = (entries) =>
  Object.entries(entries).flatMap(([term, text]) => [".TP", `\\fB${roff(term)}\\fR`, roff(text)]);

function section({ name, operands, description, options = {}, examples }) {
  return [
    `.SS "${roff(`${name} ${operands}`.trim())}"`,
    roff(description),
    ...terms(options),
    ".PP",
    ".RS 4",
    ".nf",
    ...examples.map((example) => roff(`git packhorse ${example}`)),
    ".fi",
    ".RE",
  ];
}

export function manualPage() {
  return [
    '.\\" Made from src/cli/commands by: npx vitest run test/upkeep/manual.test.ts -u',
    '.TH GIT\\-PACKHORSE 1 "" "git\\-packhorse" "Git Manual"',
    ".nh",
    ".ad l",
    ".SH NAME",
    roff("git-packhorse - look after an encrypted git remote on a git host, in a bucket or in a folder"),
    ".SH SYNOPSIS",
    ".nf",
    ...COMMANDS.map(({ name, operands }) => `\\fBgit packhorse ${roff(name)}\\fR ${roff(operands)}`.trim()),
    ".fi",
    ".SH DESCRIPTION",
    roff(
      "A vault is a git remote kept as encrypted files, which git reaches at s3://BUCKET/PREFIX or packhorse::URL. " +
        "These commands look after one. A <remote> is a remote's name, one of those URLs, or a folder. Only forget " +
        "and the repair of a manifest need a clone.",
    ),
    ".SH COMMANDS",
    ...COMMANDS.flatMap(section),
    ".SH OPTIONS",
    "These follow any command.",
    ...terms({ ...COMMON_OPTIONS, "-h, --help": "show the command's usage" }),
    '.SH "EXIT STATUS"',
    ...terms({
      0: "Done.",
      1: "Failed. The message ends with an error code, which docs/errors.md explains.",
      2: "Wrong usage.",
      3: "Damage or a failed check was found.",
    }),
    ".SH ENVIRONMENT",
    ...terms({
      PACKHORSE_KEY: "An armored OpenPGP secret key, to use in place of gpg.",
      PACKHORSE_PASSPHRASE: "The passphrase of the vault, of that key or of packhorse.keyFile.",
      PACKHORSE_NEW_PASSPHRASE: "The passphrase that init, members add or passphrase change is to set.",
      PACKHORSE_DEBUG: "If set, a failure also shows where it arose.",
    }),
    '.SH "SEE ALSO"',
    ".BR git (1),",
    ".BR gitremote\\-helpers (7),",
    ".BR gpg (1),",
    "and the pages in the package's docs folder.",
    "",
  ].join("\n");
}
