import type { TriggerListing } from "../client/index.js";
import { type ClientRun, formatOption, runWithClient, withServerOptions } from "./client-command.js";
import { type Format, type ListingColumn, listingText } from "./output/formats.js";
import { counted } from "./output/output.js";
import { Command } from "./usage.js";

const COLUMNS: readonly ListingColumn<TriggerListing>[] = [
  ["name", "CASESENSITIVE", ({ name }) => name],
  ["state", "CASESENSITIVE", ({ paused }) => (paused ? "paused" : "running")],
  ["reader", "CASESENSITIVE", ({ webhook, file, attached }) => webhook ?? file ?? (attached ? "client" : null)],
  ["backlog", "INTEGER", ({ backlog }) => backlog],
  ["last_poll", "TIMESTAMP", ({ lastPoll }) => lastPoll],
  ["next_poll", "TIMESTAMP", ({ nextPoll }) => nextPoll],
  ["last_error", "CASESENSITIVE", ({ lastError }) => lastError],
];

const ACTIONS = [
  ["pause", "pauseTrigger", "stop a trigger's polls; its backlog is still delivered"],
  ["resume", "resumeTrigger", "poll a paused trigger at once, and then on its schedule"],
  ["drop", "dropTrigger", "end a trigger for good, and discard its backlog"],
] as const;

export function triggersCommand(): Command {
  const list = withServerOptions(new Command("list"))
    .description("show each trigger's last poll, last error, next poll and backlog (the default)")
    .addOption(formatOption())
    .action(({ format }: { format: Format }, self: Command) =>
      runWithClient(self.optsWithGlobals(), (run) => print(run, format)),
    );
  const command = withServerOptions(new Command("triggers"))
    .description("list, pause, resume and drop a server's durable triggers")
    .addCommand(list, { isDefault: true })
    .examples(
      "triggerware triggers",
      "triggerware triggers list --format json",
      "triggerware triggers pause low-stock --connect localhost:5221",
    );
  for (const [name, method, description] of ACTIONS) {
    withServerOptions(command.command(name))
      .description(description)
      .argument("<NAME>", "the trigger's name")
      .action((trigger: string, _, self: Command) =>
        runWithClient(self.optsWithGlobals(), ({ client, signal }) => client[method](trigger, { signal })),
      );
  }
  return command;
}

async function print({ client, output, signal }: ClientRun, format: Format): Promise<void> {
  const triggers = await client.listTriggers({ signal });
  await output.write(listingText(format, COLUMNS, triggers));
  if (format === "table" || format === "csv") output.remark(`(${counted(triggers.length, "trigger")})`);
}
