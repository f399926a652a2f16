import { commandWithQuery, parseSeconds, type QueryOptions, type QueryRun, runWithQuery } from "./client-command.js";
import { describeFailure } from "./output/failure.js";
import { deltaFormatter } from "./output/formats.js";
import { type Command, stoppingSucceeds } from "./usage.js";

interface FollowOptions extends QueryOptions {
  readonly every?: number;
  readonly changesOnly?: boolean;
}

export function followCommand(): Command {
  return commandWithQuery("follow")
    .description("follow a stream or a live query, and print the rows that come (+) and go (-)")
    .option("--every <DURATION>", "the time between polls of tables that are neither pushed nor cached", parseSeconds)
    .option("--changes-only", "leave out the rows that are there at the start")
    .examples(
      "triggerware follow large --format jsonl",
      'triggerware follow "SELECT * FROM orders JOIN crm.customers USING (customer)" --every 1m',
    )
    .action((text: string | undefined, options: FollowOptions) =>
      runWithQuery(text, options, (run) => follow(run, options).catch(stoppingSucceeds)),
    );
}

async function follow({ client, query, output, signal }: QueryRun, options: FollowOptions): Promise<void> {
  const isPlain = !options.fol && options.dialect === undefined;
  // Only a string can be the name of a stream.
  const live = await client.subscribe(isPlain ? query.text.trim() : query, {
    initial: !options.changesOnly,
    schedule: options.every,
    onError: (error) => process.stderr.write(describeFailure(error)),
    signal,
  });
  output.endProgress();
  output.remark("following; Ctrl-C stops");
  const format = deltaFormatter(options.format, live, process.stdout.isTTY && process.stdout.hasColors());
  if (options.changesOnly) for (const text of format([], [])) await output.write(text);
  for await (const { added, deleted } of live) for (const text of format(added, deleted)) await output.write(text);
}
