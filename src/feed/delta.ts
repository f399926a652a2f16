/** Rows as JSON text. */
export interface DeltaPart {
  readonly added: readonly string[];
  readonly deleted: readonly string[];
}

/** A difference of bags, which may be larger than memory. */
export interface Delta {
  /** When the data was looked at. */
  readonly time: Date;
  /** It is the first of its query, so every later change will be reported. */
  readonly initial: boolean;
  /** Deletions come first. It can be read once, and may fail midway. */
  readonly parts: AsyncIterable<DeltaPart> | Iterable<DeltaPart>;
}

/**
 * Where a watched query reports: a connection, or anything else that can take deltas. No call overlaps another, but for
 * `skipped`. Nothing may go out after `signal` has aborted.
 */
export interface Recipient {
  /** Resolves once the whole delta is on its way. After a rejection, the next delta covers the same changes again. */
  deliver(delta: Delta, signal: AbortSignal): Promise<void>;
  /** The baseline is set, and no initial delta was asked for. */
  ready(time: Date, signal: AbortSignal): Promise<void>;
  failed(time: Date, error: unknown, signal: AbortSignal): Promise<void>;
  /** A poll came due while another was running. */
  skipped(time: Date): void;
}

/** The whole delta, if its parts are at hand and take at most `bytes`. Such parts can be read again. */
export function onePiece(parts: Delta["parts"], bytes: number): DeltaPart | undefined {
  if (!(Symbol.iterator in parts)) return undefined;
  const [added, deleted]: [string[], string[]] = [[], []];
  let size = 0;
  for (const part of parts) {
    for (const row of part.added) added.push(row);
    for (const row of part.deleted) deleted.push(row);
  }
  for (const row of added) size += row.length;
  for (const row of deleted) size += row.length;
  return size <= bytes ? { added, deleted } : undefined;
}

/** Joins parts into pieces of about `bytes`. The last piece has `more` false; an empty delta is one empty piece. */
export async function* inPieces(parts: Delta["parts"], bytes: number): AsyncGenerator<DeltaPart & { more: boolean }> {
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
