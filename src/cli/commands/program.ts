import { Command, CommanderError } from "commander";
import pkg from "../../../package.json" with { type: "json" };
import { hasCode, isPackhorseError, messageOf } from "../../support/errors.js";
import { joinLines, printable } from "../../support/text.js";
import { type CommandScope, describeFailure } from "../run-command.js";
import { reserveStdout } from "../stdout.js";
import { COMMANDS, GROUPS } from "./all.js";
import { type Call, type CommandSpec, EXIT, PASSPHRASE_HINT } from "./command.js";

export const COMMON_OPTIONS: Readonly<Record<string, string>> = {
  "--json": "print the result, or the error, as JSON",
  "-q, --quiet": "show no progress, and only urgent warnings",
  "-v, --verbose": "say what is being done",
  "--progress": "show progress even if standard error is not a terminal",
};

const CLOSING_HELP = `
A remote is a remote's name, or a URL: s3://BUCKET/PREFIX, packhorse::URL, dir:///PATH or a folder.

Examples:
  git packhorse init origin --passphrase
  git packhorse status origin
  git packhorse members add origin member.asc
  git packhorse gc -h

Exit codes: 0 done, 1 failed, 2 wrong usage, 3 damage or a failed check was found.`;

/** Runs `git packhorse` with these arguments, to its exit code. */
export async function runProgram(args: readonly string[], scope: CommandScope): Promise<number> {
  let exitCode: number = EXIT.ok;
  const program = new Command("git packhorse")
    .description("Look after an encrypted git remote on a git host, in a bucket or in a folder.")
    .version(pkg.version)
    .showHelpAfterError("Add -h to see the usage.")
    .addHelpText("after", CLOSING_HELP)
    .configureOutput({ outputError: (text, write) => write(explainUsageError(text, args)) })
    .exitOverride();
  const groups = new Map<string, Command>();
  for (const spec of COMMANDS) {
    const [first = "", second] = spec.name.split(" ");
    if (second && !groups.has(first)) groups.set(first, program.command(first).description(GROUPS[first] ?? ""));
    const command = describe((groups.get(first) ?? program).command(second ?? first), spec);
    command.action(async () => {
      const options = command.opts();
      const isAboutPassphrase = first === "passphrase" || options.passphrase === true;
      exitCode = await perform(spec, { ...scope, operands: command.args, options, isAboutPassphrase });
    });
  }
  try {
    await program.parseAsync(args, { from: "user" });
  } catch (error) {
    if (!(error instanceof CommanderError)) throw error;
    return error.exitCode === 0 ? EXIT.ok : EXIT.usage;
  }
  return exitCode;
}

/** commander quotes what it does not know, and that may be a passphrase. */
function explainUsageError(text: string, args: readonly string[]): string {
  const withoutValue = text.replace(/(unknown option '(?:--[\w-]+=|-\w)).+'/s, "$1…'");
  const shown = args[0] === "passphrase" ? withoutValue.replace(/(unknown command) '.*'/s, "$1") : withoutValue;
  const isSurplus = shown !== text || text.includes("too many arguments");
  return isSurplus && args.some((arg) => /^(?:--[\w-]*)?pass/.test(arg)) ? `${shown}${PASSPHRASE_HINT}\n` : shown;
}

function describe(command: Command, spec: CommandSpec): Command {
  command.summary(spec.summary).description(spec.description);
  if (spec.operands) command.arguments(spec.operands);
  for (const [flags, text] of Object.entries({ ...spec.options, ...COMMON_OPTIONS })) command.option(flags, text);
  const examples = spec.examples.map((example) => `  git packhorse ${example}`);
  return command.addHelpText("after", ["", "Examples:", ...examples].join("\n"));
}

async function perform(spec: CommandSpec, call: Call): Promise<number> {
  const { monitor, options } = call;
  monitor.verbosity = options.quiet ? 0 : options.verbose ? 2 : 1;
  monitor.showProgress = Boolean(options.progress ?? (process.stderr.isTTY && !options.quiet));
  const stdout = reserveStdout();
  const printJson = (data: object): unknown => stdout.write(`${JSON.stringify(data, null, 2)}\n`);
  try {
    const { data, lines, exitCode = EXIT.ok } = await spec.run(call);
    if (options.json) printJson(data);
    else stdout.write(joinLines(lines.flatMap((line) => line.split("\n")).map(printable)));
    return exitCode;
  } catch (error) {
    if (options.json)
      printJson({ error: { code: isPackhorseError(error) ? error.code : null, message: messageOf(error) } });
    if (!hasCode(error, "INVALID_ARGUMENT", "INVALID_URI")) throw error;
    monitor.say(describeFailure(error));
    return EXIT.usage;
  }
}
