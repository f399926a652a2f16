import { type DeltaPart, inPieces, onePiece, type Subscriber } from "../../../feed/delta.js";
import type { Outbox } from "../../../feed/outbox.js";
import { ErrorCode } from "../../../protocol/errors.js";
import { RawJson } from "../../../protocol/messages.js";

const PIECE_BYTES = 1 << 20;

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
  notify: (members: object) => void,
  kind: "polled" | "trigger" | "live",
  reportReady = false,
): Subscriber {
  const send = async (time: Date, members: object, signal: AbortSignal) => {
    await outbox.drained(signal);
    signal.throwIfAborted();
    notify({ timestamp: timestampOf(time), ...members });
  };
  return {
    deliver(delta, signal) {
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
  };
}
