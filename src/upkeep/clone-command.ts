import type { StoreContext } from "../layouts/shared/context.js";
import { shellWord } from "../support/text.js";
import { gitUrlOf } from "../transport/remote/helper-url.js";
/** Adds the `git clone` command that accepts only the vault with this roster. */
export async function withCloneCommand<T extends { roster: string }>(
  context: StoreContext,
  result: T,
): Promise<T & { clone: string }> {
  const { uri } = context;
  const s3 = uri.scheme === "s3" && (await (await import("../protocols/s3/connection.js")).settingsToShare(context));
  const settings = Object.entries({ trust: result.roster, ...s3 });
  // Under packhorse.*, the hash would make the clone refuse every other vault, such as its own backup.
  const options = settings.flatMap(([key, value]) =>
    value === undefined ? [] : ["-c", `remote.origin.${key}=${value}`],
  );
  // An AWS profile's name means nothing on another machine.
  const url = gitUrlOf(uri.scheme === "s3" ? uri.with({ user: null }) : uri);
  // -o overrides clone.defaultRemoteName, under which the settings would not apply.
  return { ...result, clone: `git clone -o origin ${[...options, url].map(shellWord).join(" ")}` };
}
