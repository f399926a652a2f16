import { type Command as BaseCommand, CommanderError } from "commander";
import { description, version } from "../util/package.js";
import { Command, ExitCode } from "./usage.js";

/** In the order of the help. Only the one that is run is loaded. */
const COMMANDS = new Map<string, () => Promise<Command>>([
  ["query", async () => (await import("./query.js")).queryCommand()],
  ["watch", async () => (await import("./watch.js")).watchCommand()],
  ["explain", async () => (await import("./explain.js")).explainCommand()],
  ["serve", async () => (await import("./serve.js")).serveCommand()],
  ["worker", async () => (await import("./worker.js")).workerCommand()],
  ["plan", async () => (await import("./plan.js")).planCommand()],
  ["status", async () => (await import("./status.js")).statusCommand()],
  ["connectors", async () => (await import("./connectors.js")).connectorsCommand()],
  ["triggers", async () => (await import("./triggers.js")).triggersCommand()],
  ["execute", async () => (await import("./write.js")).executeCommand()],
  ["insert", async () => (await import("./write.js")).insertCommand()],
  ["follow", async () => (await import("./follow.js")).followCommand()],
  ["pipeline", async () => (await import("./pipeline.js")).pipelineCommand()],
]);

const EXIT_CODES = `
Exit codes:
  0 success   1 the query, a source or the server failed
  2 bad command line   3 no connection to the server`;

async function program(first = ""): Promise<BaseCommand> {
  const root = new Command("triggerware")
    .description(description)
    .version(version)
    .examples(
      'triggerware query "SELECT * FROM stock" --source stock.csv',
      'triggerware watch "SELECT * FROM stock WHERE units < 5" --source stock.csv',
      "triggerware serve --config triggerware.toml",
    )
    .addHelpText("after", EXIT_CODES);
  const named = COMMANDS.get(first);
  const loads = named ? [named] : ["--version", "-V"].includes(first) ? [] : [...COMMANDS.values()];
  for (const command of await Promise.all(loads.map((load) => load()))) root.addCommand(command);
  return throwingInsteadOfExiting(root);
}

function throwingInsteadOfExiting(command: BaseCommand): BaseCommand {
  for (const subcommand of command.commands) throwingInsteadOfExiting(subcommand);
  return command.exitOverride();
}

/** Runs the command line, and leaves its outcome in `process.exitCode`. */
export async function main(argv: readonly string[]): Promise<void> {
  // A reader that goes away, as `head` does, is no failure. `Output` reports any other, which its write gets too.
  process.stdout.on("error", ({ code }: NodeJS.ErrnoException) => {
    if (code !== "EPIPE") process.exitCode ||= ExitCode.failed;
  });
  try {
    await (await program(argv[2])).parseAsync(argv.map(protectComment));
  } catch (error) {
    if (error instanceof CommanderError) {
      // Commander has printed the help or its complaint. `commander.error` is a command's own failure.
      const own = error.exitCode === 0 || error.code === "commander.error";
      process.exitCode = own ? error.exitCode : ExitCode.usage;
    } else {
      const { describeFailure, exitCodeOf } = await import("./output/failure.js");
      process.stderr.write(describeFailure(error));
      process.exitCode = exitCodeOf(error);
    }
  }
}

/** A query that opens with a `--` comment would be taken for an option. */
function protectComment(argument: string): string {
  return /^--[^=\n]*\s/.test(argument) && argument.includes("\n") ? ` ${argument}` : argument;
}
