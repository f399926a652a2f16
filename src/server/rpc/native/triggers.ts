import { z } from "zod";
import { CONSUMER_NAMES } from "../../../feed/consumers/index.js";
import { ErrorCode, RpcError } from "../../../protocol/errors.js";
import type { Registration } from "../../../service/polled-queries.js";
import { parseSchedule } from "../../../triggers/schedule/schedule.js";
import { definitionOf, TRIGGER } from "../../config/triggers.js";
import type { Link, Method, QueryDefaults } from "../dialect.js";
import * as p from "../params.js";
import { nativeSubscriber } from "./notifications.js";
import { headingOf } from "./results.js";

const NAME = { name: p.text };
const POLLED_QUERY = {
  ...p.QUERY,
  method: p.text,
  schedule: p.anything,
  "report-unchanged": p.flag.default(false),
  "report-initial": p.initialReport.default("none"),
  "report-ready": p.flag.default(false),
  delay: p.flag.default(false),
  timelimit: p.seconds.optional(),
  name: p.anything,
  ...p.INPUTS,
  ...p.DIALECT,
};
const REGISTRATION = {
  ...TRIGGER,
  ...NAME,
  query: p.text.optional(),
  id: p.text.optional(),
  method: p.text.optional(),
  "report-ready": p.flag.default(false),
};
const ACKNOWLEDGEMENT = { handle: p.handle, seq: z.int("must be the sequence number of a delta").nonnegative() };

/** The methods of polled queries. With a name, `create-polled-query` is about a durable trigger. */
export function triggerMethods({ service: { polled }, outbox }: Link, defaults: QueryDefaults): Record<string, Method> {
  const createUnnamed = p.method(POLLED_QUERY, async (params, context) => {
    const { method, delay, timelimit, "report-ready": reportReady } = params;
    const { handle, columns } = await polled.create(
      {
        ...defaults.requestOf(params),
        schedule: parseSchedule(params.schedule),
        reportInitial: params["report-initial"],
        reportUnchanged: params["report-unchanged"],
        delay,
        timelimit,
        subscriber: (handle) => nativeSubscriber(outbox, { kind: "polled", method, handle, reportReady }),
      },
      context,
    );
    return { handle, ...headingOf(columns) };
  });

  const register = p.method(REGISTRATION, async (params, context) => {
    const { name, id, query, method, "report-ready": reportReady } = params;
    const request =
      query === undefined ? { name, id } : definitionOf(name, defaults.queryOf({ ...params, query }), params, false);
    const subscriber =
      method === undefined
        ? undefined
        : (handle: number) => nativeSubscriber(outbox, { kind: "trigger", method, handle, reportReady });
    const registration = await polled.register(request, subscriber, context);
    const { handle, trigger, binding, acknowledged, key, temporary } = registration;
    const found = query === undefined ? queryOf(registration) : {};
    return { handle, ...headingOf(binding.columns), name, id: trigger.id, acknowledged, key, temporary, ...found };
  });

  return {
    "create-polled-query"(given, context) {
      const params = (given ?? {}) as Record<string, unknown>;
      if (params.name != null) return register(given, context);
      if (params.live) {
        throw new RpcError(ErrorCode.trigger, '"live" is for durable triggers: give a "name", or use a live query');
      }
      const consumer = CONSUMER_NAMES.find((type) => params[type] != null);
      if (!consumer && !params.replace) return createUnnamed(given, context);
      const problem = `"${consumer ?? "webhook"}" and "replace" are for durable triggers, so they need a "name"`;
      throw new RpcError(ErrorCode.trigger, problem);
    },
    "poll-now": p.method({ handle: p.handle, timelimit: p.seconds.optional() }, ({ handle, timelimit }, context) =>
      polled.pollNow(handle, timelimit, context),
    ),
    acknowledge: p.method(ACKNOWLEDGEMENT, ({ handle, seq }, context) => polled.acknowledge(handle, seq, context)),
    "list-triggers": async (_, context) => ({ triggers: await polled.list(context) }),
    "pause-trigger": p.method(NAME, ({ name }, context) => polled.setPaused(name, true, context)),
    "resume-trigger": p.method(NAME, ({ name }, context) => polled.setPaused(name, false, context)),
    "drop-trigger": p.method(NAME, ({ name }, context) => polled.drop(name, context)),
  };
}

/** With this a client can spell the same inputs again, though the query cannot be prepared while its source is down. */
function queryOf({ trigger, binding: { parameters } }: Registration) {
  const { query, language, namespace, dialect } = trigger.query;
  const inputSignature = parameters?.list.map(({ name, type = "" }) => ({ attribute: name, type })) ?? [];
  return { query, language, namespace, dialect, inputSignature, usesNamedParameters: parameters?.named ?? false };
}
