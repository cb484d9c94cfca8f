import { runProgram } from "../commands/program.js";
import { runCommand } from "../run-command.js";

void runCommand((scope) => runProgram(process.argv.slice(2), scope));
