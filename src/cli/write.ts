import { readFile } from "node:fs/promises";
import { buffer as readBytes, text as readText } from "node:stream/consumers";
import { Option } from "commander";
import { printable } from "../client/results/table.js";
import { messageOf } from "../protocol/errors.js";
import { runWithClient, withServerOptions } from "./client-command.js";
import type { Target } from "./target.js";
import { Command, UsageError } from "./usage.js";

export function executeCommand(): Command {
  return withServerOptions(new Command("execute"))
    .description("create or drop a source, a stream or a sink, or insert rows, in SQL")
    .argument("<STATEMENT>", "one statement, or - to read it from standard input")
    .examples(
      'triggerware execute "CREATE SOURCE orders (id INTEGER PRIMARY KEY, total DOUBLE)"',
      'triggerware execute "CREATE STREAM large AS SELECT * FROM orders WHERE total > 100"',
      "triggerware execute - < sink.sql",
    )
    .action(async (given: string, target: Target) => {
      const sql = given === "-" ? await readText(process.stdin) : given;
      if (sql.trim() === "") throw new UsageError("the statement is empty");
      // An error would show the text around its position, and a sink's has its secret.
      const shown = /\bsink\b/i.test(sql) ? undefined : sql;
      await runWithClient(
        target,
        async ({ client, output, signal }) => {
          const { type, object = "", rows } = await client.execute(sql, { signal });
          await output.write(`${type} ${rows ?? printable(object)}\n`);
        },
        shown,
      );
    });
}

export function insertCommand(): Command {
  const format = "what the text is (default: JSON if it opens with { or [, and else CSV)";
  return withServerOptions(new Command("insert"))
    .description("add the rows of a CSV, JSON or JSON Lines file to a source, in one transaction")
    .argument("<SOURCE>", "the source's name")
    .argument("<FILE>", "the file, or - for standard input")
    .addOption(new Option("--format <FORMAT>", format).choices(["csv", "json", "jsonl"]))
    .examples("triggerware insert orders orders.csv", `echo '{"id": 7, "total": 120}' | triggerware insert orders -`)
    .action(async (source: string, file: string, options: Target & { format?: "csv" | "json" | "jsonl" }) => {
      const text = await readUtf8(file);
      const format = options.format === "jsonl" ? "json" : options.format;
      await runWithClient(options, async ({ client, output, signal }) => {
        await output.write(`INSERT ${await client.insert(source, text, { format, signal })}\n`);
      });
    });
}

/** Bytes that are not UTF-8 are an error, since replacing them would store wrong text. */
async function readUtf8(file: string): Promise<string> {
  try {
    const bytes = await (file === "-" ? readBytes(process.stdin) : readFile(file));
    return new TextDecoder("utf-8", { fatal: true }).decode(bytes);
  } catch (cause) {
    throw new Error(`cannot read ${file === "-" ? "standard input" : file}: ${messageOf(cause)}`, { cause });
  }
}
