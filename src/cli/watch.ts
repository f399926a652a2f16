import { Option } from "commander";
import {
  ConnectionException,
  DetachedException,
  ErrorCode,
  PolledQuery,
  PolledQueryException,
  type Row,
} from "../client/index.js";
import { printable } from "../client/results/table.js";
import { untilAborted } from "../util/abort.js";
import {
  type ClientRun,
  commandWithQuery,
  parseSeconds,
  type QueryOptions,
  type QueryRun,
  runWithClient,
  runWithQuery,
} from "./client-command.js";
import { describeFailure } from "./output/failure.js";
import { type DeltaFormatter, deltaFormatter } from "./output/formats.js";
import { counted } from "./output/output.js";
import { type Command, stoppingSucceeds, UsageError } from "./usage.js";

interface WatchOptions extends QueryOptions {
  readonly every: number;
  readonly changesOnly?: boolean;
  readonly name?: string;
  readonly replace?: boolean;
}

/** Without a query, it attaches to a trigger that exists. */
type WatchRun = ClientRun & Partial<Pick<QueryRun, "query">>;

/** The options that need a query. */
const DEFINING = ["every", "changesOnly", "replace", "fol", "dialect", "timeout"];

export function watchCommand(): Command {
  return commandWithQuery("watch")
    .description("poll a query and print the rows that come (+) and go (-)")
    .addOption(new Option("--every <DURATION>", "the time between polls").argParser(parseSeconds).default(5, "5s"))
    .option("--changes-only", "leave out the rows that are there at the start")
    .addOption(
      new Option("--name <NAME>", "make it a durable trigger; with no query, attach to one").conflicts("source"),
    )
    .option("--replace", "discard the trigger of that name if it has another query")
    .option("--reconnect", "attach to the trigger again when the connection is lost")
    .examples(
      'triggerware watch "SELECT * FROM stock WHERE units < 5" --source stock.csv',
      'triggerware watch "SELECT id, status FROM orders" --every 1m --changes-only \\',
      "    --source postgres://localhost/shop --format jsonl",
      'triggerware watch "SELECT * FROM stock WHERE units < 5" --name low-stock --reconnect',
    )
    .action((text: string | undefined, options: WatchOptions, command: Command) => {
      const work = (run: WatchRun) => watch(run, options);
      if (options.name === "") throw new UsageError("--name is empty");
      if (options.name === undefined) refuseGiven(command, ["replace", "reconnect"], "--name");
      if (options.name === undefined || text !== undefined) return runWithQuery(text, options, work);
      refuseGiven(command, DEFINING, "a query: --name alone attaches to a trigger as it is");
      return runWithClient(options, work);
    });
}

function refuseGiven(command: Command, names: readonly string[], missing: string): void {
  const isGiven = (name: string) => names.includes(name) && command.getOptionValueSource(name) === "cli";
  const given = command.options.find((option) => isGiven(option.attributeName()));
  if (given) throw new UsageError(`${given.long} needs ${missing}`);
}

/** Attaching to such a trigger would print nothing, and registering it would take its webhook or file away. */
async function refuseIfConsumed({ client, signal }: WatchRun, wanted: string): Promise<void> {
  const { webhook, file } = (await client.listTriggers({ signal })).find(({ name }) => name === wanted) ?? {};
  const sends = webhook ? `posts its deltas to ${webhook}` : file && `writes its deltas to ${file}`;
  if (sends) throw new Error(`the trigger "${wanted}" ${sends}; watch under another name`);
}

async function watch(run: WatchRun, options: WatchOptions): Promise<void> {
  const { signal } = run;
  try {
    if (options.name !== undefined) await refuseIfConsumed(run, options.name);
    await using printer = await new DeltaPrinter(run, options).register({ signal });
    if (options.name !== undefined) {
      run.output.endProgress();
      run.output.remark(`attached to "${printable(options.name)}"; Ctrl-C detaches, and the trigger runs on`);
    }
    await untilAborted(printer.failure, signal);
  } catch (error) {
    if (error instanceof PolledQueryException && error.code === ErrorCode.schedule)
      throw new UsageError(`--every: ${error.message}`);
    stoppingSucceeds(error);
  }
}

class DeltaPrinter extends PolledQuery {
  #fail = (_error: Error) => {};
  /** Rejects when nothing more will come, or an unnamed query's first poll fails. Other polls may fail and recover. */
  readonly failure = new Promise<never>((_, reject) => {
    this.#fail = reject;
  });
  readonly #run: WatchRun;
  readonly #options: WatchOptions;
  #format: DeltaFormatter | undefined;

  constructor(run: WatchRun, options: WatchOptions) {
    const reportInitial = options.changesOnly ? "without delta" : "with delta";
    const { name, replace, every: schedule } = options;
    const { client, query } = run;
    super(client, query ? { query, name, replace, schedule, controls: { reportInitial } } : { name: name ?? "" });
    this.#run = run;
    this.#options = options;
  }

  async handleNotification(added: Row[], deleted: Row[]): Promise<void> {
    const { output } = this.#run;
    output.endProgress();
    const summary =
      this.#format || this.#options.name !== undefined
        ? `${counted(added.length, "row")} added, ${deleted.length.toLocaleString("en-US")} deleted`
        : `watching every ${this.#options.every} s; Ctrl-C stops`;
    output.remark(`${new Date().toTimeString().slice(0, 8)} ${summary}`);
    this.#format ??= deltaFormatter(this.#options.format, this, process.stdout.isTTY && process.stdout.hasColors());
    for (const text of this.#format(added, deleted)) await output.write(text);
  }

  override handleError(error: Error): void {
    if (this.#run.signal.aborted) return;
    const { name, reconnect } = this.#options;
    const ended = error instanceof DetachedException || (error instanceof ConnectionException && !reconnect);
    if (ended || (!this.#format && name === undefined)) this.#fail(error);
    else process.stderr.write(describeFailure(error, this.#run.query?.text));
  }
}
