import { once } from "node:events";
import { hostname } from "node:os";
import { InvalidArgumentError, Option } from "commander";
import { SERVER_SETTINGS, type Settings } from "../server/config/settings.js";
import { DEFAULT_SLOTS_PER_PROCESS } from "../workers/sizing.js";
import { counted } from "./output/output.js";
import { withSettingFlags } from "./setting-flags.js";
import { Command, interruptible } from "./usage.js";

const MAX_SLOTS = 10_000;
const FLAGS = [
  "config",
  "store",
  "storeKey",
  "queue",
  "failoverTimeout",
  "dataDir",
  "filesRoots",
  "connectorModules",
  "onlyConfiguredConnectors",
  "memoryLimit",
  "diskLimit",
  "threads",
  "maxJoinKeys",
  "minRowsForJoinKeys",
  "maxSqlDepth",
  "maxFolDepth",
  "maxQueryTime",
  "httpPort",
  "httpHost",
  "logLevel",
] as const;

/** Replaces the server's descriptions that do not fit a worker. */
const DESCRIPTIONS: Partial<Record<(typeof FLAGS)[number], string>> = {
  store: "the PostgreSQL store of its servers",
  dataDir: "where it makes its temporary folder (default: the system's)",
  httpHost: "the address of that port (default: 127.0.0.1)",
};
const NOT_FROM_FILE = "A worker takes no --slots, --name, --data-dir, --http-port or --http-host from the file.";

export function workerCommand(): Command {
  const command = new Command("worker")
    .description("run polls for the servers that share its store and queue")
    .addOption(slotsOption("how many tasks it runs at once"))
    .addOption(new Option("--name <NAME>", "its name in logs (default: the host and process)").env("TRIGGERWARE_NAME"));
  const flags = FLAGS.map((option) => {
    const setting = SERVER_SETTINGS[option];
    return { ...setting, description: DESCRIPTIONS[option] ?? setting.description };
  });
  return withSettingFlags(command, flags, (settings) => work(settings, command.opts()))
    .addHelpText("after", NOT_FROM_FILE)
    .examples(
      "triggerware worker --config triggerware.toml --slots 32",
      "triggerware worker --store postgres://db.example.com/triggerware --queue redis://queue.example.com",
    );
}

export function slotsOption(description: string): Option {
  const parse = (text: string) => {
    if (/^[1-9]\d*$/.test(text) && Number(text) <= MAX_SLOTS) return Number(text);
    throw new InvalidArgumentError(`It must be a whole number from 1 to ${MAX_SLOTS}.`);
  };
  return new Option("--slots <N>", description)
    .env("TRIGGERWARE_SLOTS")
    .default(DEFAULT_SLOTS_PER_PROCESS)
    .argParser(parse);
}

async function work(settings: Settings, own: { slots: number; name?: string }): Promise<void> {
  const stopped = once(interruptible().signal, "abort");
  const name = own.name || `${hostname()}-${process.pid}`;
  const { launchWorker } = await import("../server/workers/launch-worker.js");
  await using _worker = await launchWorker(settings, name, own.slots);
  console.log(`worker ${name} is ready with ${counted(own.slots, "slot")}`);
  await stopped;
}
