// What git-lfs has, and is set to do, in the repository that a vault is used from.
import { LocalLfsStore } from "../../../../lfs/local-store.js";
import { findUploadBypass } from "../../../../lfs/settings.js";
import { shellWord } from "../../../../support/text.js";
import type { Store, StoreContext } from "../../../shared/context.js";

export function localStoreOf({ local, config }: StoreContext): LocalLfsStore | null {
  return local && new LocalLfsStore(local, config);
}

/** The user's setting that gives this remote's files another destination, if there is one. */
export async function findBypass({ local, config, remoteName: name }: StoreContext): Promise<string | null> {
  return local && findUploadBypass({ local, config, name, isVault: true });
}

export function adviceOnLacking({ remoteName }: Store): string {
  const remote = remoteName === undefined ? "VAULT_REMOTE" : shellWord(remoteName);
  return `To add LFS files that another remote has, run: git lfs fetch --all OTHER_REMOTE && git lfs push --all ${remote}`;
}
