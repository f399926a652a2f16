import { text as readText } from "node:stream/consumers";
import { InvalidArgumentError, Option } from "commander";
import { FolQuery, SqlQuery, type TriggerwareClient } from "../client/index.js";
import { toMilliseconds } from "../connectors/settings.js";
import { DIALECTS, type Dialect } from "../protocol/types.js";
import { describeFailure, exitCodeOf } from "./output/failure.js";
import { FORMATS, type Format } from "./output/formats.js";
import { Output } from "./output/output.js";
import { namesPath } from "./sources/arguments.js";
import { DEFAULT_ADDRESS, type Target, withClient } from "./target.js";
import { Command, Interruption, interruptible, UsageError } from "./usage.js";

/** The options of every command that takes a query. */
export interface QueryOptions extends Target {
  readonly fol?: boolean;
  readonly dialect?: Dialect;
  readonly format: Format;
  readonly timeout?: number;
}

/** The dependencies of a command that has a client. */
export interface ClientRun {
  readonly client: TriggerwareClient;
  readonly output: Output;
  /** Aborts on Ctrl-C, and when nobody reads the output any more. */
  readonly signal: AbortSignal;
}

export interface QueryRun extends ClientRun {
  readonly query: SqlQuery | FolQuery;
}

export function parseSeconds(duration: string): number {
  const seconds = (toMilliseconds(/\d$/.test(duration) ? `${duration}s` : duration) ?? 0) / 1000;
  if (seconds > 0) return seconds;
  throw new InvalidArgumentError("Give a duration above zero, such as 500ms, 5s, 2m, 1h or 1d.");
}

/** Adds the options that say how to reach a server. */
export function withServerOptions(command: Command): Command {
  const server = `the server to ask (default: $TRIGGERWARE_CONNECT, or ${DEFAULT_ADDRESS})`;
  const options = [
    new Option("--connect <HOST:PORT>", server),
    new Option("--token <TOKEN>", "the server's token (default: $TRIGGERWARE_TOKEN, which is safer)"),
    new Option("--tls", "connect with TLS (default: $TRIGGERWARE_TLS)"),
    new Option("--tls-ca <FILE>", "connect with TLS, and trust this certificate (default: $TRIGGERWARE_TLS_CA)"),
  ];
  for (const option of options) command.addOption(option.conflicts("source"));
  return command;
}

export function formatOption(choices: readonly string[] = FORMATS): Option {
  return new Option("--format <FORMAT>", "how to write the output").choices(choices).default(choices[0]);
}

/** A command with the argument and the options that `query`, `watch` and `explain` share. */
export function commandWithQuery(name: string): Command {
  const sources =
    "files, folders, SQLite files, postgres:// or mysql:// URLs to read with no server; settings follow a path, as in 'sales.csv?dateOrder=dmy&decimalMark=,'";
  return withServerOptions(new Command(name))
    .usage("QUERY [options]")
    .argument("[QUERY]", "the query, or - to read it from standard input")
    .option("--source <[NAME=]PATH_OR_URL...>", sources)
    .option("--fol", "the query is in first-order logic")
    .addOption(new Option("--dialect <NAME>", "the syntax of the SQL").choices(DIALECTS).conflicts("fol"))
    .addOption(formatOption())
    .option("--timeout <DURATION>", "the longest wait for a batch of rows or a poll, such as 30s", parseSeconds);
}

/** Runs `work` on the query and the target that the command line names, and sets the exit code by how it ends. */
export async function runWithQuery(
  argument: string | undefined,
  options: QueryOptions,
  work: (run: QueryRun) => Promise<void>,
): Promise<void> {
  const { given, source } = separateQuery(argument, options.source);
  const text = given === "-" ? await readText(process.stdin) : given;
  if (text.trim() === "") throw new UsageError("the query is empty");
  const query = options.fol ? new FolQuery(text) : new SqlQuery(text, { dialect: options.dialect });
  await runWithClient({ ...options, source }, (run) => work({ ...run, query }), text);
}

/** The same for a command with no query of its own. An error's position is shown in `text`. */
export async function runWithClient(
  options: Target & Pick<QueryOptions, "timeout">,
  work: (run: ClientRun) => Promise<void>,
  text?: string,
): Promise<void> {
  const stop = interruptible();
  const { signal } = stop;
  const output = new Output(stop);
  try {
    await withClient(options, signal, (client) => {
      client.defaultTimeout = options.timeout;
      return work({ client, output, signal }).finally(() => output.endProgress());
    });
  } catch (error) {
    output.endProgress();
    // Output that nobody reads would keep the process alive.
    if (error instanceof Interruption) process.exit(error.exitCode);
    process.stderr.write(describeFailure(error, text));
    process.exitCode = exitCodeOf(error);
  }
}

/** `--source` takes every word up to the next option, and so also a query that is written after it. */
function separateQuery(argument: string | undefined, source: readonly string[] | undefined) {
  if (argument !== undefined) return { given: argument, source };
  const last = source && source.length > 1 ? source.at(-1) : undefined;
  if (last === undefined || namesPath(last) || /^\S+:\/\//.test(last)) {
    throw new UsageError('give a query, such as "SELECT 1"; --help has examples');
  }
  return { given: last, source: source?.slice(0, -1) };
}
