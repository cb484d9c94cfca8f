import { UsageError } from "../../support/errors.js";
import type { URIishField } from "../../transport/protocol.js";
import type { RemoteContext } from "../../transport/remote/context.js";
import { GIT_SCHEMES, HELPER_PREFIX } from "../../transport/remote/helper-url.js";
import { settingName } from "../../transport/remote/settings.js";
import type { URIish } from "../../transport/remote/uri.js";
import type { WalkRemoteObjectDatabase } from "../../transport/storage/database.js";
import { StorageProtocol } from "../storage.js";

/** `packhorse::URL[#BRANCH]`: a vault in one branch of a repository on any git server. */
export class GitHostProtocol extends StorageProtocol {
  getName(): string {
    return "Git host";
  }

  override getSchemes(): ReadonlySet<string> {
    return new Set(["", ...GIT_SCHEMES].map((scheme) => HELPER_PREFIX + scheme));
  }

  override getOptionalFields(): ReadonlySet<URIishField> {
    return new Set(["USER", "PASS", "HOST", "PORT"]);
  }

  override getUrlForm(): string {
    return `${HELPER_PREFIX}URL[#BRANCH], with a URL that git clone takes`;
  }

  async openDatabase(uri: URIish, context: RemoteContext): Promise<WalkRemoteObjectDatabase> {
    // The other layouts order their files by time, and git keeps none.
    if ((context.settings.layout ?? "vault") !== "vault") {
      const setting = settingName(context.remoteName, "layout");
      throw new UsageError("INVALID_SETTING", `A git host can hold only a vault. Run: git config ${setting} vault`);
    }
    const { GitHostDatabase } = await import("./database.js");
    return GitHostDatabase.open({ ...context, uri });
  }
}
