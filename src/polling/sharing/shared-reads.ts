import type { Batch, Column, Reader, Reads, ScanRequest } from "../../connectors/contract.js";
import { quoteName } from "../../duckdb/quote.js";
import type { FoundTable } from "../../engine/catalog/catalog.js";
import type { ActiveConnector } from "../../engine/connectors/active-connectors.js";
import type { EngineDeps } from "../../engine/execution/run.js";
import { Stage, scanColumns } from "../../engine/execution/stage.js";
import type { ScanStep, Step } from "../../engine/planner/steps.js";
import { linkedController, untilAborted } from "../../util/abort.js";
import type { PollDeps } from "../deps.js";
import { ABANDONED } from "./requests.js";

/** The longest that a poll waits for others that read the same table. */
const TIMEOUT_MS = 200;

/** A run that is about to read. `proceed` is called with those of its steps that other runs share. */
type PendingRead = Readonly<{
  active: ActiveConnector;
  steps: readonly ScanStep[];

  proceed(common: ReadonlyMap<ScanStep, SharedScan>): void;
}>;

/** The polls over one connector that are under way and have not begun to read. */
interface ReadGroup {
  polls: number;
  /** How many of them use each table. */
  readonly tables: Map<string, number>;
  readonly pending: PendingRead[];
  timer?: NodeJS.Timeout;
}

/** Makes one scan of those that polls due together would each make of a table, with the columns of them all. */
export class SharedReads {
  readonly #groups = new Map<string, ReadGroup>();
  readonly #deps: EngineDeps;

  constructor(deps: EngineDeps) {
    this.#deps = deps;
  }

  /** Registers `poll`, which may read `tables`, so that other polls of those tables wait to share its scans. */
  async during<T>(tables: readonly FoundTable[], poll: () => Promise<T>): Promise<T> {
    const remote = tables.filter(({ describedBy }) => !describedBy.source.local);
    const releases = [...new Set(remote.map(({ connector }) => connector))].map((connector) => {
      const group: ReadGroup = this.#groups.get(connector) ?? { polls: 0, tables: new Map(), pending: [] };
      const names = new Set(remote.filter((found) => found.connector === connector).map(({ sqlName }) => sqlName));
      const count = (change: number) => {
        group.polls += change;
        for (const name of names) group.tables.set(name, (group.tables.get(name) ?? 0) + change);
      };
      this.#groups.set(connector, group);
      count(1);
      return () => {
        count(-1);
        if (group.pending.length >= group.polls) this.#release(connector, group);
      };
    });
    try {
      return await poll();
    } finally {
      for (const release of releases) release();
    }
  }

  /** Replaces `active.source.read`, for a run with these steps in that source. */
  async open(
    active: ActiveConnector,
    steps: readonly Step[],
    reads: Reads,

    signal: AbortSignal,
  ): Promise<Reader> {
    const group = this.#groups.get(active.name);
    const wanted = shareable(active, steps).filter(({ used }) => (group?.tables.get(used.found.sqlName) ?? 0) > 1);
    if (!group || wanted.length === 0) return active.source.read(signal, reads);

    const common = await new Promise<ReadonlyMap<ScanStep, SharedScan>>((proceed) => {
      group.pending.push({ active, steps: wanted, proceed });
      group.timer ??= setTimeout(() => this.#release(active.name, group), TIMEOUT_MS);
      if (group.pending.length >= group.polls) this.#release(active.name, group);
    });
    if (common.size === 0) return active.source.read(signal, reads);
    return readerOver(common, () => active.source.read(signal, reads), !!active.source.translate, signal);
  }

  #release(connector: string, group: ReadGroup): void {
    clearTimeout(group.timer);
    if (this.#groups.get(connector) === group) this.#groups.delete(connector);
    const pending = group.pending.splice(0);
    const alike = new Map<string, ScanStep[]>();
    for (const { active, steps } of pending) {
      // The name may have been activated anew in between.
      for (const step of active === pending[0]?.active ? steps : []) {
        const { sqlName } = step.used.found;
        const key = JSON.stringify([sqlName, step.used.table.columns.map(({ type }) => type), step.predicates]);
        alike.set(key, alike.get(key) ?? []);
        alike.get(key)?.push(step);
      }
    }
    const scans = new Map<ScanStep, SharedScan>();
    for (const steps of alike.values()) {
      const scan = steps.length > 1 && new SharedScan(steps, this.#deps);
      if (scan) for (const step of steps) scans.set(step, scan);
    }
    for (const { steps, proceed } of pending) {
      proceed(new Map(steps.flatMap((step) => (scans.has(step) ? [[step, scans.get(step) as SharedScan]] : []))));
    }
  }
}

/** A database shows all of a run's reads one snapshot, so only a run with just one read can have another's. */
function shareable({ source }: ActiveConnector, steps: readonly Step[]): ScanStep[] {
  const oneRead = steps.length === 1 && steps[0]?.keys.length === 0;
  if (source.local || source.cache || (source.translate && !oneRead)) return [];
  return steps.filter((step): step is ScanStep => step.kind === "scan" && !step.limit);
}

/** A database is read at once, since connections are taken in the order in which readers are opened. */
async function readerOver(
  common: ReadonlyMap<ScanStep, SharedScan>,
  open: () => Promise<Reader>,
  isDatabase: boolean,
  signal: AbortSignal,
): Promise<Reader> {
  let own: Promise<Reader> | undefined;
  const ownReader = () => {
    own ??= open();
    return own;
  };
  const close = async () => {
    for (const scan of common.values()) scan.release();
    await own?.then((reader) => reader.close()).catch(() => {});
  };
  try {
    for (const [{ used, columns, predicates }, scan] of isDatabase ? common : []) {
      if (!(await scan.rows({ table: used.table, columns, predicates, inputs: {} }, signal))) await ownReader();
    }
  } catch (error) {
    await close();
    throw error;
  }
  return {
    async *scan(request, signal) {
      const scan = [...common].find(([step]) => step.columns === request.columns)?.[1];
      const rows = await scan?.rows(request, signal);
      yield* rows?.() ?? (await untilAborted(ownReader(), signal)).scan(request, signal);
    },
    close,
  };
}

/** Rows beyond this go to a file. */
const HEAP_CELLS = 200_000;
type Columns = Extract<Batch, { kind: "columns" }>;
type Recording = Readonly<{ batches: readonly Columns[]; stage: Stage | undefined; relation: string }>;

interface Fetch {
  readonly recording: Promise<Recording>;
  readonly controller: AbortController;
  waiters: number;
  ended: boolean;
}

/**
 * One scan for the steps of several runs that ask the same of one table. Each request is made once and kept whole, so
 * that every run reads it at its own pace, and none has taken a part of one that then fails.
 */
class SharedScan {
  readonly #step: ScanStep;
  readonly #columns: readonly Column[];
  readonly #deps: EngineDeps;
  readonly #fetches = new Map<string, Fetch>();
  readonly #stages: Stage[] = [];
  #references: number;
  #cells = 0;

  /** `release` has to be called for each step. */
  constructor(steps: readonly ScanStep[], deps: EngineDeps) {
    this.#step = steps[0] as ScanStep;
    this.#columns = [...new Map(steps.flatMap(({ columns }) => columns).map((each) => [each.name, each])).values()];
    this.#deps = deps;
    this.#references = steps.length;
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
        fetch.controller.abort(ABANDONED);
      }
    }
  }

  release(): void {
    if (--this.#references === 0) for (const stage of this.#stages) void stage.close();
  }

  #start(request: ScanRequest): Fetch {
    const controller = linkedController();
    this.#references++;
    const recording = this.#record({ ...request, columns: this.#columns }, controller.signal).finally(() => {
      fetch.ended = true;
      this.release();
    });
    const fetch: Fetch = { recording, controller, waiters: 0, ended: false };
    return fetch;
  }

  async #record(request: ScanRequest, signal: AbortSignal): Promise<Recording> {
    const reader = await this.#step.active.source.read(signal, { scanned: [request.table], runs: false });
    const batches: Columns[] = [];
    const stage = new Stage(scanColumns(this.#step.active, this.#step.used.table, this.#columns), this.#deps);
    this.#stages.push(stage);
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
      await stage.drain(rest());
      // A read that ends because it was stopped has not given every row.
      signal.throwIfAborted();
      return { batches, stage: staged ? stage : undefined, relation: await stage.relation() };
    } finally {
      void reader.close();
    }
  }

  *#replay({ batches, stage, relation }: Recording, wanted: readonly Column[]): Generator<Batch> {
    const places = wanted.map(({ name }) => this.#columns.findIndex((column) => column.name === name));
    for (const { columns } of batches) yield { kind: "columns", columns: places.map((at) => columns[at] ?? []) };
    if (!stage) return;
    const outputs = wanted.map(({ name }, at) => `c${places[at]} AS ${quoteName(name)}`);
    const verify = async () => {
      for (const file of stage.files) await file.verify?.();
    };
    this.#references++;
    yield {
      kind: "file",
      select: `SELECT ${outputs.join(", ")} FROM (${relation})`,
      ...(stage.files.length > 0 && { verify }),
      release: () => this.release(),
    };
  }
}

export interface SharingDeps extends PollDeps {
  readonly reads: SharedReads;
}
