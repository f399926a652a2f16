/** From `start` up to `end` in the original text. */
export interface Span {
  readonly start: number;
  readonly end: number;
}

/** Replaces its span with `text`. */
export interface Edit extends Span {
  readonly text: string;
  /**
   * Written after `text`. A span among them stands for that part of the original, with the other edits that lie in it,
   * so an edit can wrap, repeat or reorder operands. Of two such edits with one span, the earlier is the outer.
   */
  readonly parts?: readonly Part[];
  /** Where an error in the new text points. Default: `start`. */
  readonly at?: number;
}

export type Part = string | Span;

/** Edits that repeat their operands grow exponentially when they nest. */
const MAX_PIECES = 100_000;
const MAX_PIECES_PER_PART = 20;

/** A user's text with some parts replaced, which can still point back into what the user wrote. */
export class EditedText {
  readonly text: string;
  /** Each piece of `text`, by where it ends there. */
  readonly #pieces: Readonly<{ end: number; origin: number; copied: boolean }>[] = [];
  #isAscii: boolean | undefined;

  /** The edits may overlap only as `parts` allows. Throws a `RangeError` if they nest too deeply. */
  constructor(original: string, edits: readonly Edit[]) {
    const rank = (edit: Edit) => (edit.parts ? -edit.end : edit.end);
    const sorted = edits.toSorted((a, b) => a.start - b.start || rank(a) - rank(b));
    const limit = edits.reduce((sum, { parts = [] }) => sum + MAX_PIECES_PER_PART * (parts.length + 1), MAX_PIECES);
    let text = "";
    const write = (piece: string, origin: number, copied: boolean) => {
      text += piece;
      if (this.#pieces.push({ end: text.length, origin, copied }) > limit) throw new RangeError("too many edits");
    };
    const copy = ({ start, end }: Span, outer: number) => {
      let copied = start;
      let covered = -1;
      for (let at = Math.max(outer + 1, firstFrom(sorted, start)); at < sorted.length; at++) {
        const edit = sorted[at] as Edit;
        if (edit.start > end) break;
        if (edit.start < copied || edit.end > end || edit.end <= covered) continue;
        write(original.slice(copied, edit.start), copied, true);
        for (const part of [edit.text, ...(edit.parts ?? [])]) {
          if (typeof part === "string") write(part, edit.at ?? edit.start, false);
          else copy(part, at);
        }
        copied = edit.end;
        if (edit.parts) covered = edit.end;
      }
      write(original.slice(copied, end), copied, true);
    };
    copy({ start: 0, end: original.length }, -1);
    this.text = text;
  }

  /** Where an offset into `text` is in the original. */
  originalOffset(offset: number): number {
    const next = bisect(this.#pieces, ({ end }) => end > offset);
    const at = Math.min(next, this.#pieces.length - 1);
    const { origin = 0, copied } = this.#pieces[at] ?? {};
    return copied ? origin + offset - (this.#pieces[at - 1]?.end ?? 0) : origin;
  }

  /** The same for a byte offset, which is what DuckDB's tree and binder give. */
  originalOfByte(byte: number): number {
    this.#isAscii ??= Buffer.byteLength(this.text) === this.text.length;
    return this.originalOffset(this.#isAscii ? byte : Buffer.from(this.text).subarray(0, byte).toString().length);
  }

  /** The same for a count of code points, which is what DuckDB's parser gives. */
  originalOfCodePoint(count: number): number {
    let offset = 0;
    for (let left = count; left > 0 && offset < this.text.length; left--) {
      offset += (this.text.codePointAt(offset) ?? 0) > 0xffff ? 2 : 1;
    }
    return this.originalOffset(offset);
  }
}

/** The place of the first of `spans`, which are in order, that starts at or after `offset`. */
export function firstFrom(spans: readonly Span[], offset: number): number {
  return bisect(spans, ({ start }) => start >= offset);
}

function bisect<T>(items: readonly T[], isPast: (item: T) => boolean): number {
  let [low, high] = [0, items.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (isPast(items[middle] as T)) high = middle;
    else low = middle + 1;
  }
  return low;
}
