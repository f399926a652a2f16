import { type DeltaPart, inPieces, onePiece } from "../../../feed/delta.js";
import type { Outbox } from "../../../feed/outbox.js";
import { Line } from "../../../feed/outbox.js";
import { ErrorCode } from "../../../protocol/errors.js";
import { RawJson } from "../../../protocol/messages.js";
import type { ClientRecipient } from "../../poll-log.js";

export const PIECE_BYTES = 1 << 20;

const lines = new WeakMap<Outbox, Line>();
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
 * A polled query's notifications. An error after pieces marked `more` withdraws them. With `reportReady`, the
 * notification that completes the first successful poll says `ready`.
 */
export function nativeRecipient(
  outbox: Outbox,
  notify: (members: object) => void,
  reportReady: boolean,
): ClientRecipient {
  const line = lines.get(outbox) ?? new Line(outbox);
  lines.set(outbox, line);
  const send = async (time: Date, members: object, signal: AbortSignal) => {
    await outbox.drained(signal);
    if (!signal.aborted) notify({ timestamp: timestampOf(time), ...members });
  };
  return {
    deliver({ time, initial, parts }, signal) {
      const ready = (initial && reportReady) || undefined;
      const whole = onePiece(parts, PIECE_BYTES);
      if (whole)
        return line.whenRoom(() => notify({ timestamp: timestampOf(time), delta: deltaOf(whole), ready }), signal);
      return outbox.inTurn(async () => {
        for await (const piece of inPieces(parts, PIECE_BYTES)) {
          await send(time, { delta: deltaOf(piece), ...(piece.more ? { more: true } : { ready }) }, signal);
        }
      }, signal);
    },
    async ready(time, signal) {
      if (reportReady) await send(time, { ready: true }, signal);
    },
    failed: (time, { message, code, data }, signal) =>
      send(time, { error: message, code, data, closed: code === ErrorCode.cancelled || undefined }, signal),
    skipped() {},
  };
}
