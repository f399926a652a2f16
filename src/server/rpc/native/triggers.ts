import { z } from "zod";
import type { ResultColumn } from "../../../engine/statement.js";
import { CONSUMER_NAMES } from "../../../feed/consumers/index.js";
import type { Outbox } from "../../../feed/outbox.js";
import { ErrorCode, RpcError } from "../../../protocol/errors.js";
import { type Binding, keyPositions, triggerError } from "../../../triggers/definition.js";
import { Attachment } from "../../../triggers/durable/attachment.js";
import type { Trigger } from "../../../triggers/durable/trigger.js";
import { checkPeriods, parseSchedule } from "../../../triggers/schedule/schedule.js";
import { untilAborted } from "../../../util/abort.js";
import type { Session } from "../../session.js";
import { definitionOf, TRIGGER } from "../../trigger-params.js";
import type { Call, Dialect, Method } from "../dialect.js";
import * as p from "../params.js";
import { nativeSubscriber } from "./notifications.js";

const NAME = { name: p.text };
const REGISTRATION = {
  ...TRIGGER,
  ...NAME,
  query: p.text.optional(),
  id: p.text.optional(),
  method: p.text.optional(),
  "report-ready": p.flag.default(false),
};
const ACKNOWLEDGEMENT = { handle: p.handle, seq: z.int("must be the sequence number of a delta").nonnegative() };

type Registration = z.output<z.ZodObject<typeof REGISTRATION>>;

/** What the dialect lends to these methods. */
interface Wire {
  readonly outbox: Outbox;
  readonly send: Dialect["send"];
  headingOf(columns: readonly ResultColumn[]): object;
}

/** `create-polled-query`: with a name it is about a durable trigger, and without one it is `unnamed`. */
function namedOr(unnamed: Method, session: Session, wire: Wire): Method {
  const named = p.method(REGISTRATION, (params, call) => register(session, wire, params, call));
  return (given, call) => {
    const params = (given ?? {}) as Partial<Registration>;
    if (params.name != null) return named(given, call);
    const consumer = CONSUMER_NAMES.find((type) => params[type] != null);
    if (!consumer && !params.replace) return unnamed(given, call);
    const problem = `"${consumer ?? "webhook"}" and "replace" are for durable triggers, so they need a "name"`;
    throw new RpcError(ErrorCode.trigger, problem);
  };
}

export function triggerMethods(session: Session, wire: Wire, createUnnamed: Method): Record<string, Method> {
  const { durable } = session;
  const setPaused = (paused: boolean) =>
    p.method(NAME, ({ name }, call) =>
      session.withTriggers(call, (all, signal) => all.setPaused(name, paused, signal)),
    );
  return {
    "create-polled-query": namedOr(createUnnamed, session, wire),
    acknowledge: p.method(ACKNOWLEDGEMENT, ({ handle, seq }, call) => {
      const held = session.polledQueries.get(handle);
      if (held instanceof Attachment) return untilAborted(held.acknowledge(seq), call.signal);
      throw new RpcError(ErrorCode.trigger, "only the deltas of a polled query with a name are acknowledged");
    }),
    "list-triggers": async () => ({ triggers: durable.opened?.list(await durable.opened.reports()) ?? [] }),
    "pause-trigger": setPaused(true),
    "resume-trigger": setPaused(false),
    "drop-trigger": p.method(NAME, ({ name }, call) =>
      session.withTriggers(call, (all, signal) => all.drop(name, signal)),
    ),
  };
}

function register(session: Session, { outbox, send, headingOf }: Wire, params: Registration, call: Call) {
  const { name, query, method } = params;
  checkPeriods(parseSchedule(params.schedule), session.limits.shortestPeriodSeconds);
  const definition =
    query === undefined ? undefined : definitionOf(name, session.queryOf({ ...params, query }), params, false);
  return session.withTriggers(call, async (triggers, signal) => {
    const trigger = await (definition ? triggers.register(definition, signal) : triggers.find(name, signal));
    if (!definition && params.id !== undefined && params.id !== trigger.id) {
      throw triggerError(name, "it has been replaced, or dropped and made anew");
    }
    const binding = await trigger.resolve(signal);
    const key = keyPositions(name, trigger.state.settings.key, binding).map((at) => binding.columns[at]?.name);
    signal.throwIfAborted();
    const handle = method === undefined ? null : await attach(trigger, method);
    const { temporary } = session.durable;
    return {
      handle,
      ...headingOf(binding.columns),
      name,
      id: trigger.id,
      acknowledged: trigger.log.acknowledged,
      key,
      temporary,
      ...(definition ? {} : queryOf(trigger, binding)),
    };
  });

  async function attach(trigger: Trigger, method: string): Promise<number> {
    const handle = session.polledQueries.add((handle) => {
      const notify = (members: object) => send({ method, params: { handle, ...members } });
      const attachment = trigger.attach({
        ...nativeSubscriber(outbox, notify, "trigger", params["report-ready"]),
        detached(time, { message, code }, why) {
          session.polledQueries.close(handle);
          notify({ timestamp: time.toISOString(), error: message, code, detached: why });
        },
      });
      call.afterReply(() => attachment.start());
      return attachment;
    });
    try {
      await trigger.takeOver();
      return handle;
    } catch (error) {
      session.polledQueries.close(handle);
      throw error;
    }
  }
}

/** With this a client can spell the same inputs again, though the query cannot be prepared while its source is down. */
function queryOf({ query: { query, language, namespace, dialect } }: Trigger, { parameters }: Binding) {
  const inputSignature = parameters?.list.map(({ name, type = "" }) => ({ attribute: name, type })) ?? [];
  return { query, language, namespace, dialect, inputSignature, usesNamedParameters: parameters?.named ?? false };
}
