import { requireLocal } from "../../git/repository.js";
import type { Call, CommandSpec, Report } from "./command.js";
import { withSite } from "./remote.js";

export const forget: CommandSpec = {
  name: "forget",
  operands: "<remote>",
  summary: "drop what this clone remembers of a remote",
  description:
    "Accept the remote as it is now, after it was refused as older, forked, different, gone or unencrypted. The " +
    "record that repair would work from goes too, so try repair first. The remote is not contacted.",
  examples: ["forget origin"],
  run: (call: Call): Promise<Report> =>
    withSite(call.operands[0] ?? "", call, async ({ local, memory, uri }) => {
      requireLocal(local);
      const forgotten = await memory.clear();
      const line = forgotten
        ? `Forgot ${uri}. The next fetch is a first contact; check the members before you push.`
        : `This clone remembers nothing of ${uri}.`;
      return { data: { forgotten }, lines: [line] };
    }),
};
