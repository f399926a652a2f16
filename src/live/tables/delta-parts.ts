import type { DeltaPart } from "../../protocol/delta.js";
import { reserve } from "../memory.js";
import type { Change, RowCodec } from "../values/index.js";

const PART_ROWS = 1000;
const PART_CHARACTERS = 1 << 18;

/** Changes as rows of JSON, in parts of bounded size, deletions first. */
export function* partsOf(
  changes: Iterable<Change>,
  codec: Pick<RowCodec, "toJson">,
  signs: readonly number[] = [-1, 1],
): Generator<DeltaPart> {
  for (const sign of signs) {
    const part = (rows: string[]) => (sign > 0 ? { added: rows, deleted: [] } : { added: [], deleted: rows });
    let rows: string[] = [];
    let length = 0;
    for (const { row, weight } of changes) {
      const json = weight * sign > 0 ? codec.toJson(row) : "";
      reserve(json.length);
      for (let copy = 0; copy < weight * sign; copy++) {
        length += json.length;
        if (rows.push(json) < PART_ROWS && length < PART_CHARACTERS) continue;
        yield part(rows);
        [rows, length] = [[], 0];
      }
    }
    if (rows.length > 0) yield part(rows);
  }
}
