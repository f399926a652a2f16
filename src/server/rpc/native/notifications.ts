import { inPieces, onePiece } from "../../../feed/delta.js";
import type { Outbox } from "../../../feed/outbox.js";
import type { DeltaPart } from "../../../protocol/delta.js";
import { ErrorCode } from "../../../protocol/errors.js";
import { RawJson, rawArray, writeJson, writeLine } from "../../../protocol/messages.js";
import type { LiveSubscriber } from "../../../service/live-queries.js";
import { errorForClient } from "../../../service/log.js";
import type { TriggerSubscriber } from "../../../triggers/durable/attachment.js";
import type { Link } from "../dialect.js";
import type { SubscriptionEncoding } from "../subscription-methods.js";
import { headingOf } from "./results.js";

const PIECE_BYTES = 1 << 20;

interface Channel {
  readonly kind: "polled" | "trigger" | "live";
  readonly method: string;
  readonly handle: number;
  readonly reportReady?: boolean;
}

/** Polls that are due together have the same time, which is slow to spell. */
let spelled = { ms: Number.NaN, json: new RawJson("") };

function timestampOf(time: Date): RawJson {
  if (time.getTime() !== spelled.ms) spelled = { ms: time.getTime(), json: new RawJson(`"${time.toISOString()}"`) };
  return spelled.json;
}

function deltaOf({ added, deleted }: DeltaPart): RawJson {
  return new RawJson(`{"added":[${added.join(",")}],"deleted":[${deleted.join(",")}]}`);
}

/**
 * The notifications of a watched query. An error after pieces marked `more` withdraws them. A trigger's deltas carry
 * their numbers, and a live query's first says `initial`. With `reportReady`, a notification says when there is a baseline.
 */
export function nativeSubscriber(
  outbox: Outbox,
  { method, handle, kind, reportReady = false }: Channel,
): TriggerSubscriber & LiveSubscriber {
  const notify = (members: object) => outbox.write(writeLine({ method, params: { handle, ...members } }));
  const send = async (time: Date, members: object, signal: AbortSignal) => {
    await outbox.drained(signal);
    signal.throwIfAborted();
    notify({ timestamp: timestampOf(time), ...members });
  };
  const subscriber: TriggerSubscriber & LiveSubscriber = {
    deliver(delta, signal) {
      // A live query's rows are shared with its tables until they are encoded, so that waits for the client.
      if (kind === "live" && outbox.isFull) return outbox.drained(signal).then(() => subscriber.deliver(delta, signal));
      const { time } = delta;
      const seq = kind === "trigger" ? delta.seq : undefined;
      const ready = (delta.initial && kind === "polled" && reportReady) || undefined;
      const initial = (delta.initial && kind === "live") || undefined;
      const whole = onePiece(delta.parts(signal), PIECE_BYTES);
      if (whole) {
        const members = () => ({ timestamp: timestampOf(time), seq, delta: deltaOf(whole), ready, initial });
        return outbox.sendSmall(() => notify(members()), signal);
      }
      return outbox.sendLarge(async () => {
        for await (const piece of inPieces(delta.parts(signal), PIECE_BYTES)) {
          await send(
            time,
            { seq, delta: deltaOf(piece), ...(piece.more ? { more: true } : { ready, initial }) },
            signal,
          );
        }
      }, signal);
    },
    async ready(time, signal) {
      if (reportReady) await send(time, { ready: true }, signal);
    },
    failed(time, { message, code, data }, signal) {
      const closed = (code === ErrorCode.cancelled && kind !== "live") || undefined;
      return send(time, { error: message, code, data, closed }, signal);
    },
    detached: (time, { message, code }, why) =>
      notify({ timestamp: timestampOf(time), error: message, code, detached: why }),
    ended: (time, { message, code, data }) =>
      notify({ timestamp: timestampOf(time), error: message, code, data, closed: true }),
  };
  return subscriber;
}

export function nativeSubscriptions({ outbox, log }: Link): SubscriptionEncoding {
  const notify = (method: string, params: object) => outbox.write(writeLine({ method, params }));
  return {
    headingOf,
    hold: (release) => release(),
    row: (method, update, { label, rows }) =>
      notify(method, { "update#": update, label, tuple: new RawJson(rows.join()) }),
    combined(method, update, matches) {
      const written = matches.map(({ label, rows }) => writeJson({ label, tuples: rawArray(rows) }));
      notify(method, { "update#": update, matches: rawArray(written) });
    },
    failed({ method, label }, cause, closed) {
      const { message, code, data } = errorForClient(cause, log);
      notify(method, { label, error: message, code, data, closed: closed || undefined });
    },
  };
}
