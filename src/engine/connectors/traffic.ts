import type { Batch, Reader, ScanRequest, Source } from "../../connectors/contract.js";
import type { Traffic } from "../../protocol/status.js";

const NEWLINE = 10;

/** The traffic of a worker's connectors since its last report, by their names. */
export type TrafficReport = Readonly<Record<string, Traffic>>;

export const noTraffic = (): Traffic => ({ requests: 0, rows: 0, errors: 0 });

export function addTraffic(total: Traffic, { requests, rows, errors }: Traffic, sign: 1 | -1 = 1): Traffic {
  total.requests += sign * requests;
  total.rows += sign * rows;
  total.errors += sign * errors;
  return total;
}

/** `source`, with its reads and their rows counted in `traffic`. */
export function countedSource(source: Source, traffic: Traffic): Source {
  // The engine reads a file in place, all of it, so a file's rows are those that its description counted.
  async function* counted(batches: AsyncIterable<Batch>, scan?: ScanRequest): AsyncGenerator<Batch> {
    traffic.requests++;
    for await (const batch of batches) {
      if (batch.kind === "file") traffic.rows += scan?.table.estimatedRows ?? 0;
      else traffic.rows += batch.kind === "bytes" ? linesIn(batch.bytes) : (batch.columns[0]?.length ?? 0);
      yield batch;
    }
  }
  return { ...source, read: async (...args) => mapBatches(await source.read(...args), counted) };
}

/** `reader`, with the batches of each read passed through `map`. `scan` is unset for a pushed query. */
export function mapBatches(
  reader: Reader,
  map: (batches: AsyncIterable<Batch>, scan?: ScanRequest) => AsyncIterable<Batch>,
): Reader {
  const run = reader.run?.bind(reader);
  return {
    ...reader,
    scan: (request, signal) => map(reader.scan(request, signal), request),
    run: run && ((query, signal) => map(run(query, signal))),
    close: () => reader.close(),
  };
}

function linesIn({ buffer, byteOffset, length }: Uint8Array): number {
  // A Buffer searches with memchr.
  const bytes = Buffer.from(buffer, byteOffset, length);
  let lines = 0;
  for (let at = bytes.indexOf(NEWLINE); at >= 0; at = bytes.indexOf(NEWLINE, at + 1)) lines++;
  return lines;
}
