// What `Upkeep` loads on first use, so that a program that only fetches and pushes does not wait for it.
export { gcVault } from "../layouts/vault/upkeep/gc.js";
export { addMembers, listMembers, removeMember } from "../layouts/vault/upkeep/members.js";
export { addPassphrase, changePassphrase, exportPassphraseKey } from "../layouts/vault/upkeep/passphrase.js";
export { listDisplaced, restoreHead, setProtection, vaultHead } from "../layouts/vault/upkeep/refs.js";
export { repairVault } from "../layouts/vault/upkeep/repair.js";
export { readStatus } from "../layouts/vault/upkeep/status.js";
export { verifyVault } from "../layouts/vault/upkeep/verify.js";
export { withCloneCommand } from "./clone-command.js";
export { compatHead } from "./compat-head.js";
export { diagnose } from "./doctor.js";
export { initVault } from "./init.js";
export { migrate } from "./migrate.js";
