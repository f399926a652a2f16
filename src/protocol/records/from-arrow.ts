import { type Data, DataType, DateUnit, type RecordBatch, type Table, Vector } from "apache-arrow";
import type { WireType } from "../types.js";
import { type DecodeOptions, decoderOf, type InputColumn, type Member } from "./decode.js";
import { MICROS_PER_DAY, writeDate, writeScaled, writeTime, writeTimestamp } from "./exact.js";

const NANOS_PER_UNIT = [1_000_000_000n, 1_000_000n, 1000n, 1n];
const LAST_DATE_MICROS = 8_640_000_000_000_000_000n;

export function wireTypeOf(type: DataType): WireType | undefined {
  if (DataType.isBool(type)) return "BOOLEAN";
  if (DataType.isInt(type)) return "BIGINT";
  if (DataType.isFloat(type)) return "DOUBLE";
  if (DataType.isDecimal(type)) return "DECIMAL";
  if (DataType.isUtf8(type) || DataType.isLargeUtf8(type)) return "CASESENSITIVE";
  if (DataType.isBinary(type) || DataType.isLargeBinary(type) || DataType.isFixedSizeBinary(type)) return "BLOB";
  if (DataType.isDate(type)) return "DATE";
  if (DataType.isTime(type)) return "TIME";
  if (DataType.isTimestamp(type)) return "TIMESTAMP";
  return DataType.isDictionary(type) && wireTypeOf(type.dictionary) === "CASESENSITIVE" ? "CASESENSITIVE" : undefined;
}

/** Times and decimals are read from the buffers, since Arrow's own getters round them. */
export function getterOf(data: Data): (index: number) => unknown {
  const { type, values } = data;
  // What microseconds cannot hold comes out as text that no field takes, for the error to show.
  const temporal = (nanosPerUnit: bigint, write: (micros: bigint) => string) => (index: number) => {
    const nanos = BigInt(values[index]) * nanosPerUnit;
    const micros = nanos / 1000n;
    const fits = nanos % 1000n === 0n && micros < LAST_DATE_MICROS && micros > -LAST_DATE_MICROS;
    return fits ? write(micros) : `${nanos} nanoseconds`;
  };
  if (DataType.isTimestamp(type)) return temporal(NANOS_PER_UNIT[type.unit] ?? 1n, writeTimestamp);
  if (DataType.isTime(type)) {
    const write = (micros: bigint) => (micros >= 0n && micros < MICROS_PER_DAY ? writeTime(micros) : `${micros} µs`);
    return temporal(NANOS_PER_UNIT[type.unit] ?? 1n, write);
  }
  if (DataType.isDate(type))
    return temporal(type.unit === DateUnit.DAY ? MICROS_PER_DAY * 1000n : 1_000_000n, writeDate);
  if (DataType.isDecimal(type)) {
    const size = type.bitWidth / 32;
    return (index) => {
      const words: Uint32Array = values.subarray(index * size, (index + 1) * size);
      const scaled = BigInt.asIntN(
        type.bitWidth,
        words.reduceRight((sum, word) => (sum << 32n) | BigInt(word), 0n),
      );
      return type.scale < 0 ? String(scaled * 10n ** BigInt(-type.scale)) : writeScaled(scaled, type.scale);
    };
  }
  const vector = new Vector([data]);
  // Bytes are copied, or a record would change with the batch, and keep all of it in memory.
  return wireTypeOf(type) === "BLOB" ? (index) => new Uint8Array(vector.get(index)) : (index) => vector.get(index);
}

function columnsOf(batch: RecordBatch): InputColumn<number>[] {
  return batch.data.children.map((data, position) => {
    const get = getterOf(data);
    return {
      name: batch.schema.fields[position]?.name ?? "",
      type: wireTypeOf(data.type) ?? String(data.type),
      get: (index) => (data.getValid(index) ? get(index) : null),
    };
  });
}

export function fromArrow(members: readonly Member[], data: RecordBatch | Table, options?: DecodeOptions): unknown[] {
  if (!data?.schema) throw new TypeError("fromArrow takes an Arrow RecordBatch or Table");
  return ("batches" in data ? data.batches : [data]).flatMap((batch) => {
    const decode = decoderOf(members, columnsOf(batch), options);
    return Array.from({ length: batch.numRows }, (_, index) => decode(index));
  });
}
