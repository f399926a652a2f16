import type { Batch, Column, ScanRequest } from "../../connectors/contract.js";
import { quoteName } from "../../duckdb/quote.js";
import type { Environment } from "../../engine/environment.js";
import { Stage } from "../../engine/execution/stage.js";
import type { ScanStep } from "../../engine/planner/steps.js";
import { ErrorCode, RpcError } from "../../protocol/errors.js";
import { linkedController, untilAborted } from "../../util/abort.js";

/** Rows beyond this go to a file. */
const HEAP_CELLS = 200_000;
const UNWANTED = new RpcError(ErrorCode.cancelled, "no poll is waiting for these rows");

type Columns = Extract<Batch, { kind: "columns" }>;
type Recording = Readonly<{ batches: readonly Columns[]; stage: Stage | undefined; relation: string }>;

interface Fetch {
  readonly recording: Promise<Recording>;
  readonly controller: AbortController;
  waiters: number;
  ended: boolean;
}

/**
 * Steps of several runs that ask the same of one table. Each request is made once and kept whole, so that every run
 * reads it at its own pace, and none has taken a part of one that then fails.
 */
export class CommonScan {
  readonly #step: ScanStep;
  readonly #columns: readonly Column[];
  readonly #environment: Environment;
  readonly #fetches = new Map<string, Fetch>();
  readonly #stages: Stage[] = [];
  #holders: number;
  #cells = 0;

  /** `leave` has to be called for each step. */
  constructor(steps: readonly ScanStep[], environment: Environment) {
    this.#step = steps[0] as ScanStep;
    this.#columns = [...new Map(steps.flatMap(({ columns }) => columns).map((each) => [each.name, each])).values()];
    this.#environment = environment;
    this.#holders = steps.length;
  }

  /** Undefined if the read failed, and a column that this request does not want may be the cause. */
  async rows(request: ScanRequest, signal: AbortSignal): Promise<(() => Iterable<Batch>) | undefined> {
    const key = JSON.stringify([request.inputs, request.predicates]);
    const fetch = this.#fetches.get(key) ?? this.#start(request);
    this.#fetches.set(key, fetch);
    fetch.waiters++;
    try {
      const recording = await untilAborted(fetch.recording, signal);
      return () => this.#replay(recording, request.columns);
    } catch (error) {
      if (signal.aborted || request.columns.length === this.#columns.length) throw error;
      return undefined;
    } finally {
      if (--fetch.waiters === 0 && !fetch.ended) {
        this.#fetches.delete(key);
        fetch.controller.abort(UNWANTED);
      }
    }
  }

  leave(): void {
    if (--this.#holders === 0) for (const stage of this.#stages) void stage.close();
  }

  #start(request: ScanRequest): Fetch {
    const controller = linkedController();
    this.#holders++;
    const recording = this.#record({ ...request, columns: this.#columns }, controller.signal).finally(() => {
      fetch.ended = true;
      this.leave();
    });
    const fetch: Fetch = { recording, controller, waiters: 0, ended: false };
    return fetch;
  }

  async #record(request: ScanRequest, signal: AbortSignal): Promise<Recording> {
    const reader = await this.#step.active.source.read(signal, { scanned: [request.table], runs: false });
    const batches: Columns[] = [];
    const stage = this.#newStage();
    let staged = false;
    const keep = (batch: Batch) => {
      if (batch.kind !== "columns") return false;
      this.#cells += batch.columns.length * (batch.columns[0]?.length ?? 0);
      return this.#cells <= HEAP_CELLS && batches.push(batch) > 0;
    };
    async function* rest(): AsyncGenerator<Batch> {
      for await (const batch of reader.scan(request, signal)) {
        if (keep(batch)) continue;
        staged = true;
        yield batch;
      }
    }
    try {
      await stage.drain(rest(), async () => {});
      // A read that ends because it was stopped has not given every row.
      signal.throwIfAborted();
      return { batches, stage: staged ? stage : undefined, relation: await stage.relation() };
    } finally {
      void reader.close();
    }
  }

  #newStage(): Stage {
    const { active, used } = this.#step;
    const columns = this.#columns.map(({ name, type }) => ({
      label: `${active.name}.${used.table.name}.${name}`,
      type,
    }));
    const stage = new Stage(columns, this.#environment.scratchFile, this.#environment.disk);
    this.#stages.push(stage);
    return stage;
  }

  *#replay({ batches, stage, relation }: Recording, wanted: readonly Column[]): Generator<Batch> {
    const places = wanted.map(({ name }) => this.#columns.findIndex((column) => column.name === name));
    for (const { columns } of batches) yield { kind: "columns", columns: places.map((at) => columns[at] ?? []) };
    if (!stage) return;
    const outputs = wanted.map(({ name }, at) => `c${places[at]} AS ${quoteName(name)}`);
    const verify = async () => {
      for (const file of stage.files) await file.verify?.();
    };
    this.#holders++;
    yield {
      kind: "file",
      select: `SELECT ${outputs.join(", ")} FROM (${relation})`,
      ...(stage.files.length > 0 && { verify }),
      release: () => this.leave(),
    };
  }
}
