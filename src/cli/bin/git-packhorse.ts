import { AGENT_COMMAND } from "../../lfs/settings.js";
import { runCommand } from "../run-command.js";

const args = process.argv.slice(2);

// git-lfs starts the agent for every checkout that lacks a file, so it loads none of the other commands.
void runCommand(async (scope) =>
  args[0] === AGENT_COMMAND
    ? (await import("../lfs/agent.js")).runLfsAgent(scope)
    : (await import("../commands/program.js")).runProgram(args, scope),
);
