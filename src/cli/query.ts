import { commandWithQuery, type QueryOptions, type QueryRun, runWithQuery } from "./client-command.js";
import { type Format, resultFormatter } from "./output/formats.js";
import { counted } from "./output/output.js";
import type { Command } from "./usage.js";

const PAGE_ROWS = 2000;

export function queryCommand(): Command {
  return commandWithQuery("query")
    .description("run a query and print its rows")
    .examples(
      'triggerware query "SELECT * FROM stock" --source stock.csv',
      'triggerware query "SELECT * FROM shop.orders JOIN stock USING (sku)" \\',
      "    --source shop=postgres://localhost/shop stock.csv --format csv",
      'triggerware query "((x) s.t. (users x))" --fol --connect localhost:5221',
      'triggerware query "SELECT TOP 3 * FROM stock" --dialect mssql --source data/',
      "triggerware query - --format jsonl < report.sql",
    )
    .action((text: string | undefined, options: QueryOptions) =>
      runWithQuery(text, options, (run) => printRows(run, options.format)),
    );
}

async function printRows({ client, query, output, signal }: QueryRun, format: Format): Promise<void> {
  const result = await client.executeQuery(query, { signal });
  const formatter = resultFormatter(format, result);
  do {
    const rows = await result.pull(PAGE_ROWS);
    await output.write(formatter.page(rows));
    output.rows += rows.length;
  } while (!result.exhausted);
  await output.write(formatter.end?.() ?? "");
  output.remark(`(${counted(output.rows, "row")}, ${output.elapsed})`);
}
