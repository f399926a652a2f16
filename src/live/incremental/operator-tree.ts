import { HEAP_BYTES } from "../../util/heap.js";
import { releaseFrames, reserve, withMemoryCheck } from "../memory.js";
import { bytesOfRow, CHANGE_BYTES, type Change, compareValues, consolidate, type Int } from "../values/index.js";
import type { Dataflow, MemoryLimit, TableChanges } from "./dataflow.js";
import { Aggregate, WindowAggregate } from "./operators/aggregate.js";
import { Join, SemiJoin } from "./operators/join.js";
import { checkOutput, checkSize, type Operator, type Transaction } from "./operators/operator.js";
import { SetOperation } from "./operators/set-operation.js";
import { Top } from "./operators/top.js";
import { Windows } from "./operators/windows.js";
import type { EventClock } from "./state/open-windows.js";

/** The share of `maxRows` that one slice of a transaction comes to, once each row is repeated for its windows. */
const SLICE_SHARE = 1 / 20;
const MAX_SLICE_ROWS = Math.ceil(100_000 * Math.min(1, HEAP_BYTES / 2 ** 32));
/** More rows than this could fill the heap in one step, which is worse than the risk of provisional rows. */
const MAX_UNSLICED_ROWS = HEAP_BYTES / 1500;
/** Keeps every list of changes shorter than the longest array that V8 can make. */
const MAX_OUTPUT_BYTES = 4e9;

/** A transaction before it is cut into slices. */
type UnslicedTransaction = Omit<Transaction, "changes"> & Readonly<{ changes: readonly (TableChanges | undefined)[] }>;

export interface TreeSettings extends Pick<Dataflow, "tables" | "compare" | "window"> {
  readonly clock: EventClock;
  readonly closingWindows: readonly Windows[];
  readonly maxRows: number;
}

/** A dataflow that pulls each transaction through its operators. */
export class OperatorTree implements Dataflow {
  readonly tables: Dataflow["tables"];
  readonly compare: Dataflow["compare"];
  readonly window: Dataflow["window"];
  readonly #clock: EventClock;
  readonly #maxRows: number;
  /** The root is the first. Both lists are emptied by a failure. */
  #operators: readonly Operator[];
  #closingWindows: readonly Windows[];
  /** One for each of the window's tables. */
  readonly #watermarks: Int[];
  /** How many rows of each table are applied at once, when a transaction only adds rows. */
  readonly #sliceRows: number;
  /** A transaction of up to this many is applied whole. */
  readonly #unslicedRows: number;
  #failure: { error: unknown } | undefined;

  constructor(root: Operator, settings: TreeSettings) {
    this.tables = settings.tables;
    this.compare = settings.compare;
    this.window = settings.window;
    this.#clock = settings.clock;
    this.#maxRows = settings.maxRows;
    this.#closingWindows = settings.closingWindows;
    this.#watermarks = settings.window?.tables.map(() => -Infinity) ?? [];
    const operators = new Set([root]);
    for (const operator of operators) for (const input of operator.inputs) operators.add(input);
    this.#operators = [...operators];
    const overlap = Math.max(...this.#operators.map((each) => (each instanceof Windows ? each.overlap : 1)));
    this.#sliceRows = Math.ceil(Math.min(SLICE_SHARE * settings.maxRows, MAX_SLICE_ROWS) / overlap);
    this.#unslicedRows = overlap > 1 || !hasProvisionalRows(this.#operators) ? this.#sliceRows : MAX_UNSLICED_ROWS;
  }

  get bytes(): number {
    return this.#operators.reduce((sum, operator) => sum + operator.bytes, 0);
  }

  get dropped(): number {
    return this.#closingWindows.reduce((sum, windows) => sum + windows.dropped, 0);
  }

  apply(
    changes: UnslicedTransaction["changes"],
    watermarks: readonly (Int | undefined)[] = [],
    limit?: MemoryLimit,
  ): Change[] {
    if (this.#failure) throw this.#failure.error;
    const maxRows = changes.reduce((sum, own) => sum + (own?.length ?? 0), this.#maxRows);
    const outputBytes = Math.min(limit?.outputBytes ?? Infinity, MAX_OUTPUT_BYTES);
    const transaction = { changes, maxRows, outputBytes, partial: false, pairs: 0 };
    let checkedBytes = Infinity;
    const check = () => {
      const { bytes } = this;
      if (bytes > checkedBytes) limit?.checkState(this);
      checkedBytes = Math.min(checkedBytes, bytes);
    };
    try {
      return withMemoryCheck(check, () => this.#apply(transaction, watermarks));
    } catch (error) {
      this.#failure = { error: releaseFrames(error) };
      this.#operators = [];
      this.#closingWindows = [];
      throw error;
    }
  }

  #apply(transaction: UnslicedTransaction, watermarks: readonly (Int | undefined)[]): Change[] {
    const root = this.#operators[0] as Operator;
    let output = this.#stepInSlices(root, transaction);
    if (this.window && this.#advance(this.window.tables, watermarks)) {
      output = output.concat(root.step({ ...transaction, changes: [] }));
    }
    reserve(CHANGE_BYTES * output.length);
    const net = consolidate(output);
    checkSize(
      net.reduce((repeats, { weight }) => repeats + Math.abs(weight) - 1, 0),
      transaction,
    );
    return net;
  }

  /** A load goes a slice at a time, so that it takes little more memory than the state and the result that it leaves. */
  #stepInSlices(root: Operator, whole: UnslicedTransaction): readonly Change[] {
    const size = this.#sliceRows;
    const longest = whole.changes.reduce((max, own) => Math.max(max, own?.length ?? 0), 0);
    const deletes = (own?: TableChanges) => Array.isArray(own) && own.some(({ weight }: Change) => weight < 0);
    if (longest <= this.#unslicedRows || whole.changes.some(deletes)) {
      const { changes, maxRows, outputBytes } = whole;
      return root.step({ changes: changes.map(asArray), maxRows, outputBytes, partial: false, pairs: 0 });
    }

    const output: Change[] = [];
    for (let from = 0, pairs = 0, bytes = 0; from < longest; from += size) {
      const changes = whole.changes.map((own) => own?.slice(from, from + size));
      const slice: Transaction = { ...whole, changes, pairs, partial: from + size < longest };
      for (const change of root.step(slice)) {
        output.push(change);
        bytes += bytesOfRow(change.row);
      }
      checkSize(output.length, whole);
      checkOutput(bytes, whole);
      pairs = slice.pairs;
    }
    return output;
  }

  /** Whether event time has moved on. It never goes back. */
  #advance(tables: readonly number[], given: readonly (Int | undefined)[]): boolean {
    const known = this.#watermarks;
    for (const [at, table] of tables.entries()) {
      const watermark = given[table];
      if (watermark !== undefined && watermark > (known[at] as Int)) known[at] = watermark;
    }
    const clock = this.#clock;
    const before = clock.watermark;
    clock.watermark = known.toSorted(compareValues)[0] as Int;
    return clock.watermark > before;
  }
}

/** Whether a slice could emit rows that a later one retracts. An expression might fail on those. */
function hasProvisionalRows(operators: readonly Operator[]): boolean {
  // A grouping gives nothing before the last slice.
  const seesSlices = (operator: Operator): boolean =>
    !(operator instanceof Aggregate || operator instanceof WindowAggregate) &&
    (operator.inputs.length === 0 || operator.inputs.some(seesSlices));
  const retracts = (operator: Operator) =>
    operator instanceof Join || operator instanceof SemiJoin
      ? !operator.isMonotonic
      : operator instanceof Top || operator instanceof SetOperation;
  return operators.some((operator) => retracts(operator) && seesSlices(operator));
}

function asArray(changes: TableChanges | undefined): readonly Change[] | undefined {
  if (!changes || Array.isArray(changes)) return changes;
  reserve(CHANGE_BYTES * changes.length);
  return changes.slice();
}
