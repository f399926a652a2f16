import type { DeltaPart } from "../protocol/delta.js";
import type { RpcError } from "../protocol/errors.js";

export type Parts = AsyncIterable<DeltaPart> | Iterable<DeltaPart>;

/** The change of a query's result: a difference of bags, which may be larger than memory. */
export interface Delta {
  /** Its place in its log. A durable log gives it the same number after a restart. */
  readonly seq: number;
  /** When the data was looked at. */
  readonly time: Date;
  /** It is the first report of its query, so every later change will be reported. */
  readonly initial: boolean;
  /** Deletions come first. Every reading gives the same rows in the same order, and may fail midway. */
  parts(signal: AbortSignal): Parts;
}

/** A client of a watched query, in any protocol. Nothing may go out after `signal` has aborted. */
export interface Subscriber {
  /** Resolves once the whole delta is on its way, or is undefined if it is so already. */
  deliver(delta: Delta, signal: AbortSignal): Promise<void> | undefined;
  /** The query has its baseline, and no initial delta says so. */
  ready(time: Date, signal: AbortSignal): Promise<void>;
  /** It also withdraws the pieces of a delta that was cut short. */
  failed(time: Date, error: RpcError, signal: AbortSignal): Promise<void>;
  /** A poll came due while another was running. This is the one call that may overlap another. */
  skipped?(time: Date): void;
}

/** The whole delta, if its parts are at hand and take at most `bytes`. */
export function onePiece(parts: Parts, bytes: number): DeltaPart | undefined {
  if (!(Symbol.iterator in parts)) return undefined;
  const [added, deleted]: [string[], string[]] = [[], []];
  let size = 0;
  for (const part of parts) {
    for (const row of part.added) size += row.length;
    for (const row of part.deleted) size += row.length;
    if (size > bytes) return undefined;
    for (const row of part.added) added.push(row);
    for (const row of part.deleted) deleted.push(row);
  }
  return { added, deleted };
}

/** Joins parts into pieces of about `bytes`. The last piece has `more` false; an empty delta is one empty piece. */
export async function* inPieces(parts: Parts, bytes: number): AsyncGenerator<DeltaPart & { more: boolean }> {
  let piece: Record<keyof DeltaPart, string[]> = { added: [], deleted: [] };
  let size = 0;
  for await (const part of parts) {
    for (const side of ["deleted", "added"] as const) {
      for (const row of part[side]) {
        if (size >= bytes) {
          yield { ...piece, more: true };
          [piece, size] = [{ added: [], deleted: [] }, 0];
        }
        piece[side].push(row);
        size += row.length;
      }
    }
  }
  yield { ...piece, more: false };
}
