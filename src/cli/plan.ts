import { Option } from "commander";
import { SERVER_SETTINGS, type Settings } from "../server/config/settings.js";
import type { Plan, Share } from "../server/workers/plan.js";
import { counted, print } from "./output/output.js";
import { withSettingFlags } from "./setting-flags.js";
import { Command, UsageError } from "./usage.js";
import { slotsOption } from "./worker.js";

const FLAGS = ["config", "scheduler", "parallelism", "slotsPerProcess", "memoryLimit", "diskLimit", "threads"] as const;

interface PlanFlags {
  readonly slots: number;
  readonly format: "text" | "json";
  readonly manifests?: boolean;
}

export function planCommand(): Command {
  const command = new Command("plan")
    .description("show the slots, workers and resources of a configuration, and start nothing")
    .addOption(slotsOption("the slots of each worker of the queue scheduler"))
    .addOption(new Option("--format <FORMAT>", "how to write the output").choices(["text", "json"]).default("text"))
    .addOption(
      new Option("--manifests", "print the pods of the kubernetes scheduler instead, as YAML").conflicts("format"),
    );
  const flags = FLAGS.map((option) => SERVER_SETTINGS[option]);
  return withSettingFlags(command, flags, (settings) => plan(settings, command.opts())).examples(
    "triggerware plan --scheduler process --parallelism 40",
    "triggerware plan --config cluster.toml --manifests",
  );
}

async function plan(settings: Settings, { slots, format, manifests }: PlanFlags): Promise<void> {
  const { configureForPlan, manifestsOf, planOf } = await import("../server/workers/plan.js");
  const configuration = await configureForPlan(settings);
  const planned = planOf(configuration, slots);
  if (manifests && planned.scheduler !== "kubernetes") {
    throw new UsageError(
      `--manifests is for the kubernetes scheduler, and this configuration has ${planned.scheduler}`,
    );
  }
  if (manifests) await print(await manifestsOf(configuration));
  else await print(format === "json" ? `${JSON.stringify(planned)}\n` : describe(planned));
}

function describe({ scheduler, parallelism, workers, each, total }: Plan): string {
  const noun = scheduler === "kubernetes" ? "pod" : "worker";
  const slots = each.slots === null ? "a slot for each due task" : counted(each.slots, "slot");
  const where = {
    embedded: `the server itself, with ${slots}`,
    process: `${counted(workers, noun)} of ${slots}, started by the server`,
    queue: `${counted(workers, noun)} of ${slots}, started by you with \`triggerware worker\``,
    kubernetes: `${counted(workers, noun)} of ${slots}, created by the server`,
  }[scheduler];
  const heading = `${scheduler} scheduler${parallelism === null ? "" : `, parallelism ${parallelism}`}: ${where}\n`;
  const totals = new Map(amountsOf(total));
  const rows = amountsOf(each).map(([name, amount]) => [name, amount, totals.get(name) ?? ""]);
  const table =
    scheduler === "embedded" ? rows.map((row) => row.slice(0, 2)) : [["", `each ${noun}`, "in all"], ...rows];
  return table.length > 0 ? `${heading}\n${aligned(table)}` : heading;
}

function amountsOf(share: Share): (readonly [name: string, amount: string])[] {
  const amounts = {
    slots: share.slots,
    ...Object.fromEntries(Object.entries(share.requests ?? {}).map(([name, amount]) => [`${name} request`, amount])),
    ...Object.fromEntries(Object.entries(share.limits ?? {}).map(([name, amount]) => [`${name} limit`, amount])),
    "engine memory": sizeOf(share.memoryLimitBytes),
    "engine disk": sizeOf(share.diskLimitBytes),
    "engine threads": share.threads,
  };
  return Object.entries(amounts).flatMap(([name, amount]) => (amount ? [[name, String(amount)] as const] : []));
}

/** In the largest unit that leaves a whole number. */
function sizeOf(bytes: number | undefined): string | undefined {
  if (bytes === undefined) return undefined;
  const units = { GB: 1e9, GiB: 2 ** 30, MB: 1e6, MiB: 2 ** 20, kB: 1e3 };
  const [unit, size] = Object.entries(units).find(([, size]) => bytes % size === 0) ?? ["B", 1];
  return `${bytes / size}${unit}`;
}

function aligned(rows: readonly string[][]): string {
  const widthOf = (column: number) => Math.max(...rows.map((row) => row[column]?.length ?? 0));
  const pad = (cell: string, column: number) => (column ? cell.padStart(widthOf(column)) : cell.padEnd(widthOf(0)));
  return rows.map((row) => `${row.map(pad).join("   ")}\n`).join("");
}
