import type { CommandSpec } from "./command.js";
import { gc } from "./gc.js";
import { membersAdd, membersList, membersRemove } from "./members.js";
import { migrate } from "./migrate.js";
import { verify } from "./verify.js";

/** In the order that help lists them. */
export const COMMANDS: readonly CommandSpec[] = [membersList, membersAdd, membersRemove, verify, gc, migrate];

/** The summaries of commands that only hold others. */
export const GROUPS: Readonly<Record<string, string>> = { members: "list, add or remove who can read and push" };
