import type { Batch, Reader } from "../../connectors/contract.js";
import type { ActiveConnector } from "../../engine/connectors/active-connectors.js";
import { tableRows } from "../../engine/planner/estimates.js";
import type { RunPlan } from "../../engine/planner/steps.js";
import { ErrorCode, RpcError } from "../../protocol/errors.js";

/** About what a poll by itself costs, as rows that are read from a database and from a web service. */
const DATABASE_ROWS = 50_000;
const OTHER_ROWS = 1000;
const BYTES_A_ROW = 64;

/** One statement costs more than one for each member would, unless there are `least` of them. */
export class NotWorthwhile extends RpcError {
  readonly least: number;

  constructor(least: number) {
    // An error of this code passes through a run as it is.
    super(ErrorCode.cancelled, "these polls are cheaper apart");
    this.least = least;
  }
}

/**
 * Stops a statement for many members from reading more than they would cost apart. A source can apply `t > 5` for one
 * member, but has to send every row for members with different bounds.
 */
export class ReadBudget {
  readonly #members: number;
  /** In members. */
  #spent = 0;

  constructor(members: number) {
    this.#members = members;
  }

  /** Throws if a database would have to send too much, by its statistics. */
  check({ steps }: RunPlan): void {
    for (const step of steps) {
      const narrowed = step.keys.length > 0 || (step.kind === "scan" && step.predicates.length > 0);
      if (narrowed || step.kind !== "scan" || !step.active.source.translate) continue;
      const least = Math.ceil(Math.max(...step.leaves.map(tableRows)) / DATABASE_ROWS);
      if (least > this.#members) throw new NotWorthwhile(least);
    }
  }

  /** `reader`, whose reads throw once they have given too much. */
  meter({ source }: ActiveConnector, reader: Reader): Reader {
    if (source.local) return reader;
    const counted = (batches: AsyncIterable<Batch>) =>
      this.#count(batches, source.translate ? DATABASE_ROWS : OTHER_ROWS);
    const run = reader.run?.bind(reader);
    return {
      // The rows for a required value would be read anyway.
      scan: (request, signal) =>
        Object.keys(request.inputs).length > 0 ? reader.scan(request, signal) : counted(reader.scan(request, signal)),
      ...(run && { run: (query, signal) => counted(run(query, signal)) }),
      close: () => reader.close(),
    };
  }

  async *#count(batches: AsyncIterable<Batch>, rowsAMember: number): AsyncGenerator<Batch> {
    for await (const batch of batches) {
      if (batch.kind === "bytes") this.#spent += batch.bytes.length / BYTES_A_ROW / rowsAMember;
      if (batch.kind === "columns") this.#spent += (batch.columns[0]?.length ?? 0) / rowsAMember;
      if (this.#spent > this.#members) throw new NotWorthwhile(4 * this.#members);
      yield batch;
    }
  }
}
