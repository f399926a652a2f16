// Whether a poll should keep copies of a database's tables. Checksums make the database read every row that a scan
// covers, so they pay only where a plain poll moves a good part of those rows.

import type { ActiveConnector } from "../engine/connectors/active-connectors.js";
import { isTable, leavesOf } from "../engine/planner/nodes.js";
import type { Step } from "../engine/planner/steps.js";
import type { UsedTable } from "../engine/planner/used-tables.js";
import { nodesOf } from "../plan/plan.js";

/** Fewer rows are fetched and compared in less time than it takes to keep a copy up to date. */
const MIN_ROWS = 5000;
/** Fetching and comparing a row costs about as much as hashing this many in MySQL, and more in PostgreSQL. */
const HASHED_ROWS_A_FETCH = 4;
/** A guess, for a table that has not been read. */
const VALUE_BYTES = 12;

/** What a plain poll fetches from one connector. */
export type Fetch = Readonly<{ rows: number; bytes: number }>;

/** Copies pay once a plain poll fetches `leastRows`. They then hold up to `mostRows`, if that is given. */
export type Prospect =
  Readonly<{ ok: true; leastRows: number; mostRows: number | undefined }> | Readonly<{ ok: false; reason: string }>;

export function stepsByConnector(steps: readonly Step[]): Map<ActiveConnector, Step[]> {
  return new Map(steps.map(({ active }) => [active, steps.filter((step) => step.active === active)]));
}

/** `steps` are all that a plain poll asks of `active`. */
export function prospectOf({ source }: ActiveConnector, steps: readonly Step[]): Prospect {
  if (!source.whyNoChecksums) return { ok: false, reason: "it has no checksums" };
  const tables = steps.flatMap(tablesOf);
  const reasons = tables.map(({ table }) => source.whyNoChecksums?.(table));
  const sizes = tables.map(({ table }) => table.estimatedRows ?? Number.POSITIVE_INFINITY);
  // A table with no checksums is fetched whole at every poll, which will do for a small one beside large ones.
  const [reason] = reasons.filter((each, at) => each && (reasons.every(Boolean) || (sizes[at] ?? 0) >= MIN_ROWS));
  if (reason) return { ok: false, reason };
  if (steps.every(onlyFilters)) return { ok: true, leastRows: MIN_ROWS, mostRows: undefined };

  const mostRows = sizes.reduce((sum, rows) => sum + rows, 0);
  if (!Number.isFinite(mostRows)) return { ok: false, reason: "the size of a table is not known" };
  const leastRows = Math.max(MIN_ROWS, Math.ceil(mostRows / HASHED_ROWS_A_FETCH));
  return { ok: true, leastRows, mostRows };
}

/** `room` is the bytes that copies may take. */
export function pays(prospect: Prospect, { rows, bytes }: Fetch, room: number): boolean {
  return prospect.ok && rows >= prospect.leastRows && (bytes * (prospect.mostRows ?? rows)) / rows <= room;
}

/** What the steps fetch, if that can be told without running them: they read whole tables. */
export function foreseen(steps: readonly Step[]): Fetch | undefined {
  const whole = (step: Step) =>
    onlyFilters(step) &&
    (step.kind === "scan"
      ? step.predicates.length === 0
      : nodesOf(step.leaf.query.plan).every((node) => node.kind !== "select"));
  if (!steps.every(whole)) return undefined;
  let [rows, bytes] = [0, 0];
  for (const step of steps) {
    const own = tablesOf(step)[0]?.table.estimatedRows ?? 0;
    rows += own;
    bytes += own * VALUE_BYTES * (step.kind === "scan" ? step.columns : step.leaf.columns).length;
  }
  return { rows, bytes };
}

function tablesOf(step: Step): UsedTable[] {
  if (step.kind === "scan") return [step.used];
  return leavesOf(step.leaf.query.plan).flatMap((leaf) => (isTable(leaf) ? leaf.used : []));
}

/** Whether it fetches the very rows that a copy would hold, however large their table is. */
function onlyFilters(step: Step): boolean {
  if (step.keys.length > 0) return false;
  if (step.kind === "scan") return !step.limit;
  const nodes = nodesOf(step.leaf.query.plan);
  // A condition above a computed column may not reach the scan.
  return nodes.every((node) =>
    node.kind === "select"
      ? node.inputs.length === 1 && node.inputs[0]?.kind === "scan"
      : ["scan", "project", "sort"].includes(node.kind),
  );
}
