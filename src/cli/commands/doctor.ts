import { Upkeep } from "../../index.js";
import { type Call, type CommandSpec, EXIT, type Report } from "./command.js";
import { findLocal, optionsOf } from "./remote.js";

export const doctor: CommandSpec = {
  name: "doctor",
  operands: "[remote]",
  summary: "check the set-up, and say how to mend it",
  description:
    "Check git, the remote helpers, the settings, gpg and your key; with a remote also credentials, permissions, " +
    "the vault and conditional writes. Each failure comes with its remedy, and makes the exit code 3. It writes " +
    "nothing but the store's probe file.",
  examples: ["doctor", "doctor origin", "doctor s3://bucket/project"],
  async run(call: Call): Promise<Report> {
    const { healthy, checks } = await Upkeep.doctor(findLocal(), call.operands[0], optionsOf(call));
    const lines = checks.map(({ name, status, message, code }) => {
      const text = `${message}${code ? ` [${code}]` : ""}`.replaceAll("\n", `\n${" ".repeat(18)}`);
      return `${(status === "failed" ? "FAILED" : status).padEnd(9)}${name.padEnd(9)}${text}`;
    });
    return { data: { healthy, checks }, lines, exitCode: healthy ? EXIT.ok : EXIT.problem };
  },
};
