import { z } from "zod";
import { CONSUMER_NAMES, type ConsumerName } from "../../feed/consumers/index.js";
import { messageOf } from "../../protocol/errors.js";
import type { QueryText } from "../../protocol/types.js";
import { checkName, type Definition, triggerError } from "../../triggers/definition.js";
import { parseSchedule } from "../../triggers/schedule/schedule.js";
import * as p from "../schemas.js";
import { type ConfiguredTriggers, expanded, refuseUnknown } from "./config-file.js";

/** What a request and the configuration both say of a trigger. */
export const TRIGGER = {
  ...p.QUERY,
  ...p.DIALECT,
  ...p.PARAMETER_TYPES,
  inputs: p.inputs.default([]),
  schedule: p.anything,
  "report-unchanged": p.flag.default(false),
  "report-initial": p.initialReport.default("none"),
  delay: p.flag.default(false),
  timelimit: p.seconds.optional(),
  replace: p.flag.default(false),
  key: z.array(p.text, "must be an array of column names").default([]),
  ...(Object.fromEntries(CONSUMER_NAMES.map((name) => [name, p.anything])) as Record<ConsumerName, typeof p.anything>),
  live: p.flag.default(false),
};

type TriggerParams = Omit<z.output<z.ZodObject<typeof TRIGGER>>, "query">;

export function definitionOf(name: string, query: QueryText, params: TriggerParams, configured: boolean): Definition {
  checkName(name);
  const { inputs, schedule, delay, timelimit, key, replace } = params;
  const live = params.live || undefined;
  const polling = live && (["report-unchanged", "delay"] as const).find((key) => params[key]);
  if (polling)
    throw triggerError(name, `a live trigger reports changes as they happen, so it cannot have "${polling}"`);
  const [consumer, another] = CONSUMER_NAMES.filter((type) => params[type] != null);
  if (another) throw triggerError(name, `its deltas go to one place, so give either "${consumer}" or "${another}"`);
  parseSchedule(schedule);
  const reports = { reportInitial: params["report-initial"], reportUnchanged: params["report-unchanged"] };
  return {
    name,
    query: { ...query, inputs, parameterTypes: params["parameter-types"] },
    settings: {
      schedule,
      ...reports,
      delay,
      timelimit,
      key,
      configured,
      live,
      consumer: consumer === "webhook" ? undefined : consumer,
    },
    consumer: consumer && params[consumer],
    replace,
  };
}

export function configuredDefinitions(triggers: ConfiguredTriggers): Definition[] {
  return Object.entries(triggers).map(([name, given]) => {
    try {
      return configuredDefinition(name, given);
    } catch (error) {
      throw new Error(`triggers.${name}: ${messageOf(error)}`);
    }
  });
}

function configuredDefinition(name: string, given: Record<string, unknown>): Definition {
  refuseUnknown(Object.keys(given), Object.keys(TRIGGER), "key");
  const { data, error } = z.object(TRIGGER).safeParse(given);
  if (error) {
    const problems = error.issues.map(({ path: [key], message }) => {
      return `"${String(key)}" ${String(key) in given ? message : "is missing"}`;
    });
    throw new Error(problems.join("; "));
  }
  for (const type of CONSUMER_NAMES) data[type] = expanded(data[type], `its ${type}`);
  const { query, language = "sql", namespace, dialect } = data;
  return definitionOf(name, { query, language, namespace, dialect }, data, true);
}
