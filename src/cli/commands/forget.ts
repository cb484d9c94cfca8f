import type { CommandSpec } from "./command.js";
import { onRemote } from "./remote.js";

export const forget: CommandSpec = {
  name: "forget",
  operands: "<remote>",
  summary: "drop what this clone remembers of a remote",
  description:
    "Accept the remote as it is now, after it was refused as older, forked, different, gone or unencrypted. The " +
    "record that repair would work from goes too, so try repair first. The remote is not contacted.",
  examples: ["forget origin"],
  run: onRemote(async (upkeep) => {
    const { forgotten } = await upkeep.forget();
    const line = forgotten
      ? `Forgot ${upkeep.uri}. The next fetch is a first contact; check the members before you push.`
      : `This clone remembers nothing of ${upkeep.uri}.`;
    return { data: { forgotten }, lines: [line] };
  }),
};
