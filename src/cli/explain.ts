import { printable } from "../client/results/table.js";
import { commandWithQuery, type QueryOptions, type QueryRun, runWithQuery } from "./client-command.js";
import { resultFormatter } from "./output/formats.js";
import type { Command } from "./usage.js";

interface ExplainOptions extends QueryOptions {
  readonly analyze?: boolean;
}

export function explainCommand(): Command {
  return commandWithQuery("explain")
    .description("show what each source is asked, and what runs locally")
    .option("--analyze", "also run the query, and show the rows and time of each step")
    .examples(
      'triggerware explain "SELECT * FROM orders JOIN stock USING (sku)" \\',
      "    --source postgres://localhost/shop stock.csv",
      'triggerware explain "SELECT count(*) FROM shop.orders" --analyze',
    )
    .action((text: string | undefined, options: ExplainOptions) =>
      runWithQuery(text, options, (run) => printPlan(run, options)),
    );
}

async function printPlan({ client, query, output, signal }: QueryRun, options: ExplainOptions): Promise<void> {
  const { text, incremental } = await client.explain(query, { analyze: options.analyze, signal });
  if (options.format === "table") return output.write(`${text.trimEnd().split("\n").map(printable).join("\n")}\n`);
  if (options.format !== "csv") return output.write(`${JSON.stringify({ text, incremental })}\n`);
  const csv = resultFormatter("csv", { columns: ["text", "incremental"], signature: [] });
  return output.write(csv.page([[text, incremental]]));
}
