import { ErrorCode, RpcError } from "../../protocol/errors.js";
import type { Pipeline } from "../transactions/pipeline.js";
import { bytesOfRow, type Row } from "../values/index.js";
import type { Source } from "./source.js";

const MAX_UPLOADS = 100;

interface Upload {
  readonly source: Source;
  readonly rows: readonly Row[];
  readonly bytes: number;
}

/** The parts that one client has sent of inserts too large for a message. They count towards the live memory. */
export class Uploads {
  readonly #pipeline: Pipeline;
  readonly #uploads = new Map<number | undefined, Upload>();
  #closed = false;

  constructor(pipeline: Pipeline) {
    this.#pipeline = pipeline;
  }

  /** Removes and returns an upload. The caller stores it again, so a part that fails discards the earlier parts. */
  remove(id: number | undefined): Upload | undefined {
    const upload = this.#uploads.get(id);
    this.#uploads.delete(id);
    if (upload) this.#pipeline.memoryUsers.delete(upload);
    return upload;
  }

  store(id: number, source: Source, earlier: Upload | undefined, rows: readonly Row[]): void {
    if (this.#closed) return;
    if (this.#uploads.size >= MAX_UPLOADS) {
      throw new RpcError(ErrorCode.limit, `this connection has ${MAX_UPLOADS} unfinished uploads, the most it may`);
    }
    const bytes = rows.reduce((sum, row) => sum + bytesOfRow(row), earlier?.bytes ?? 0);
    this.#pipeline.checkMemory(bytes);
    const upload = { source, rows: earlier?.rows.concat(rows) ?? rows, bytes };
    this.#uploads.set(id, upload);
    this.#pipeline.memoryUsers.add(upload);
  }

  close(): void {
    this.#closed = true;
    for (const id of this.#uploads.keys()) this.remove(id);
  }
}
