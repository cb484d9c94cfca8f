import type { CommandSpec } from "./command.js";
import { doctor } from "./doctor.js";
import { forget } from "./forget.js";
import { gc } from "./gc.js";
import { init } from "./init.js";
import { membersAdd, membersList, membersRemove } from "./members/members.js";
import { passphraseChange, passphraseExport } from "./members/passphrase.js";
import { migrate } from "./migrate.js";
import { protocols } from "./protocols.js";
import { head, heads, protect, restore, unprotect } from "./refs.js";
import { repair } from "./repair.js";
import { status } from "./status.js";
import { verify } from "./verify.js";

/** In the order that help lists them. */
export const COMMANDS: readonly CommandSpec[] = [
  init,
  status,
  membersList,
  membersAdd,
  membersRemove,
  passphraseChange,
  passphraseExport,
  head,
  protect,
  unprotect,
  heads,
  restore,
  verify,
  gc,
  repair,
  forget,
  migrate,
  doctor,
  protocols,
];

/** The summaries of commands that only hold others. */
export const GROUPS: Readonly<Record<string, string>> = {
  members: "list, add or remove who can read and push",
  passphrase: "change a passphrase, or export its key",
};
