import { assertNever } from "../protocol/errors.js";
import type { Live } from "./live.js";
import type { LiveObject } from "./objects.js";
import { Sink } from "./sinks/sink.js";
import { Source } from "./source.js";
import {
  type PlainRecord,
  readInstant,
  readRecord,
  tableRecords,
  watermarkRecord,
  writeRecord,
} from "./storage/records.js";
import { Stream } from "./stream.js";
import type { Snapshot } from "./tables/snapshot.js";

export function definitionRecord({ kind, definition }: LiveObject): string {
  return writeRecord({ type: kind, ...definition } as PlainRecord);
}

/** Does what one stored record says. No query is run: the rows of streams are stored as those of sources are. */
export function replay(bytes: Buffer, live: Live): void {
  const { objects, definitions } = live;
  const { record, changes } = readRecord(bytes.toString());
  switch (record.type) {
    case "source":
      definitions.adopt(new Source(withoutType(record)));
      return;
    case "stream":
      definitions.adopt(new Stream(withoutType(record), live));
      return;
    case "sink":
      definitions.adopt(new Sink(withoutType(record), objects.find(record.from, "source", "stream").table));
      return;
    case "drop":
      definitions.forget(objects.find(record.name, "source", "stream", "sink"));
      objects.hide(record.name);
      return;
    case "rows": {
      const { table } = objects.find(record.name, "source", "stream");
      for (const { row, weight } of changes(table.codec)) {
        if (weight > 0) table.reserve(1, table.indexBytes(row));
        table.adjust(row, weight);
      }
      return;
    }
    case "watermark":
      objects.find(record.name, "source").table.watermark = readInstant(record.watermark);
      return;
    case "delta": {
      const sink = objects.find(record.name, "sink");
      const { seq, initial } = record;
      sink.log.recover({ seq, initial, time: new Date(record.time) }, bytes);
      return;
    }
    case "delivered":
      objects.find(record.name, "sink").log.acknowledge(record.seq);
      return;
    case "stalled": {
      const watermarks = record.watermarks.map((text) => (text === null ? undefined : readInstant(text)));
      objects.find(record.name, "stream").stall = { watermarks, open: [] };
      return;
    }
    case "open": {
      const stream = objects.find(record.name, "stream");
      stream.stall &&= { ...stream.stall, open: stream.stall.open.concat(changes(stream.table.codec)) };
      return;
    }
    case "resumed":
      objects.find(record.name, "stream").stall = undefined;
      return;
    default:
      assertNever(record);
  }
}

function withoutType<T extends { type: string }>({ type: _, ...definition }: T): Omit<T, "type"> {
  return definition;
}

/** The records that make the objects again as they are at `moment`, which is the present. They are read later. */
export function snapshot(objects: readonly LiveObject[], moment: Snapshot): Iterable<string> {
  const parts = objects.map((object) => {
    const { name, table } = object;
    const watermark =
      object.kind === "source" && table.watermark !== undefined ? [watermarkRecord(name, table.watermark)] : [];
    const state =
      object.kind === "sink"
        ? object.log.snapshot()
        : object.kind === "stream" && object.stall
          ? object.stallRecords()
          : watermark;
    return { object, state };
  });
  return (function* () {
    for (const { object, state } of parts) {
      yield definitionRecord(object);
      yield* state;
      if (object.kind !== "sink") yield* tableRecords(object.table, moment.rows(object.table));
    }
  })();
}
