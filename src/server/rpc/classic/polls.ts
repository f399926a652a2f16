import type { ResultColumn } from "../../../engine/statement.js";
import { inPieces, type Subscriber } from "../../../feed/delta.js";
import { parseSchedule } from "../../../triggers/schedule/schedule.js";
import { untilAborted } from "../../../util/abort.js";
import type { Link, Method, QueryDefaults } from "../dialect.js";
import * as p from "../params.js";
import type { Peer } from "./peer.js";
import { classicRows } from "./rows.js";
import { signatureOf } from "./types.js";

/** Clients install their handler only after the reply, and lose a notification that is right behind it. */
export const HOLD_MS = 100;
/** These clients cannot join pieces, so only a delta beyond this size is cut, into deltas that each stand alone. */
const WHOLE_DELTA_BYTES = 32 << 20;

const POLLED_QUERY = {
  ...p.QUERY,
  method: p.text,
  schedule: p.anything,
  "report-unchanged": p.flag.optional(),
  "report-noops": p.flag.optional(),
  "report-initial": p.initialReport.or(p.flag.transform((yes) => (yes ? "with delta" : "none"))).optional(),
  delay: p.flag.optional(),
  "delay-schedule": p.flag.optional(),
  timelimit: p.seconds.optional(),
};
const POLL_NOW = { handle: p.handle, timelimit: p.seconds.optional(), timeout: p.seconds.optional() };

interface Hold {
  readonly over: Promise<void>;
  release(): void;
}

export function pollMethods(link: Link, defaults: QueryDefaults, peer: Peer): Record<string, Method> {
  const { polled } = link.service;
  const holds = new Map<number, Hold>();
  const hold = (handle: number) => {
    let release = () => {};
    const over = new Promise<void>((resolve) => {
      release = resolve;
    }).then(() => void holds.delete(handle));
    holds.set(handle, { over, release });
  };

  const subscriber = (method: string, handle: number, columns: readonly ResultColumn[]): Subscriber => {
    const notify = (time: Date, members: object) =>
      peer.send({ method, params: { handle, timestamp: time.toISOString(), ...members } });
    const send = async (time: Date, members: object, signal: AbortSignal) => {
      await untilAborted(holds.get(handle)?.over ?? Promise.resolve(), signal);
      await link.outbox.drained(signal);
      if (!signal.aborted) notify(time, members);
    };
    return {
      deliver: ({ time, parts }, signal) =>
        link.outbox.sendLarge(async () => {
          let begun = false;
          try {
            for await (const piece of inPieces(parts(signal), WHOLE_DELTA_BYTES)) {
              const [added, deleted] = [piece.added, piece.deleted].map((rows) =>
                classicRows(rows, columns, peer.java),
              );
              // Node looks for the two lists beside `delta`.
              await send(time, { delta: { added, deleted }, added, deleted }, signal);
              begun = true;
            }
          } catch (error) {
            // The next delta would repeat rows that the client has already taken.
            if (begun && !signal.aborted) link.hangUp(error);
            throw error;
          }
        }, signal),
      ready: async () => {},
      failed: (time, error, signal) => send(time, { error: error.message }, signal),
      skipped(time) {
        if (holds.has(handle) || link.outbox.isFull) return;
        notify(time, { error: "a scheduled poll was skipped, because the one before it was still running" });
      },
    };
  };

  return {
    "create-polled-query": p.method(POLLED_QUERY, async (params, context) => {
      // Java, which polls by hand, and could not take a notification that it has not asked for.
      const byHand = params["report-initial"] !== undefined && params.schedule === undefined;
      const { handle, columns } = await polled.create(
        {
          query: defaults.queryOf(params),
          schedule: parseSchedule(nativeSchedule(params.schedule)),
          reportInitial: params["report-initial"] ?? "none",
          reportUnchanged: params["report-unchanged"] ?? params["report-noops"] ?? false,
          delay: params.delay ?? params["delay-schedule"] ?? byHand,
          timelimit: params.timelimit,
          subscriber: (handle, columns) => subscriber(params.method, handle, columns),
        },
        context,
      );
      hold(handle);
      const releaseSoon = () => setTimeout(() => holds.get(handle)?.release(), HOLD_MS).unref();
      context.afterReply(() => peer.afterWritten(releaseSoon));
      return { handle, signature: signatureOf(columns) };
    }),
    "poll-now": p.method(POLL_NOW, ({ handle, timelimit, timeout }, context) => {
      polled.pollNow(handle, timelimit ?? timeout, context);
      context.afterReply(() => holds.get(handle)?.release());
    }),
  };
}

/** Missing minutes and hours mean 0, and Java misspells the time zone. */
function nativeSchedule(schedule: unknown): unknown {
  if (Array.isArray(schedule)) return schedule.map(nativeSchedule);
  if (typeof schedule !== "object" || schedule === null) return schedule;
  const { minutes, hours, days, months, weekdays, timezone, timezond } = schedule as Record<string, unknown>;
  return { minutes: minutes ?? "0", hours: hours ?? "0", days, months, weekdays, timezone: timezone ?? timezond };
}
