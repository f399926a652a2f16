import type { Column } from "../../connectors/contract.js";
import { columnsIn, type Expr } from "../../plan/expr.js";
import { exprKey } from "../../plan/expressions.js";
import type { Ids } from "../../plan/ids.js";
import { select } from "../../plan/nodes.js";
import type { Plan } from "../../plan/plan.js";
import { ErrorCode, RpcError } from "../../protocol/errors.js";
import { estimate, type Size, scaled, tableRows } from "./estimates/cardinality.js";
import { readCosts } from "./estimates/read-costs.js";
import { aliasSources, FEW_KEYS, keyChooser } from "./keys/choice.js";
import { keyFlows } from "./keys/flows.js";
import { type Fetched, inputsOf } from "./keys/value-sources.js";
import { isTable, type Leaf, leavesOf, requiredColumns, type TableLeaf, type UsedTable } from "./leaves.js";
import { byName, leafFilters, limitScans, scanFor } from "./scans.js";
import type { KeySettings, ScanStep, Step } from "./steps.js";

const ROWS_PER_INPUT = 10;

/** A query that does not supply a required column. */
export class UnsuppliedColumn extends RpcError {
  constructor({ found }: UsedTable, column: Column, because = "") {
    const how = `compare it with a constant, a parameter or an IN list, or join it to a column of another table`;
    super(ErrorCode.invalidQuery, `the table ${found.shownName} needs a value for ${column.name}${because}; ${how}`, {
      connector: found.connector,
      table: found.table.name,
    });
  }
}

/**
 * A step that could be taken next, with the rows that it is expected to give and what it leaves of its leaf. `loss` is
 * how much less it would cost after all the others. It is `early` if keys that it may have to send are not there yet.
 */
type Option = Readonly<{ step: Step; rows: number; size: Size; loss: number; early?: boolean }>;

/**
 * Orders the reads so that each can get keys from those before it. The next is the one that gains least from waiting
 * longer. Steps that wait for nothing run side by side. With `bySlot`, all leaves of one written use of a table read
 * the same rows.
 */
export function schedule(plan: Plan, bySlot: boolean, ids: Ids, settings: KeySettings): Step[] {
  const leaves = leavesOf(plan);
  const [filters, limits, flows] = [leafFilters(plan), limitScans(plan), keyFlows(plan, ids)];
  const filtersOf = (leaf: Leaf) => filters.get(leaf) ?? [];
  const fetched = new Map<Leaf, Size>();
  const steps: Step[] = [];

  const stepFor = (leaf: Leaf): Step => {
    if (!isTable(leaf)) return { kind: "query", active: leaf.active, leaf, leaves: [leaf], keys: [] };
    const required = requiredColumns(leaf.used).length > 0;
    const sharing = leaves
      .filter(isTable)
      .filter((other) => other === leaf || (required ? other.used === leaf.used : bySlot && other.slot === leaf.slot));
    const rows = sharing.length === 1 ? limits.get(leaf) : undefined;
    const limit = rows === undefined ? undefined : { rows, where: filtersOf(leaf).map((each) => byName(leaf, each)) };
    return { ...scanFor(leaf.used, sharing, filtersOf), limit, leaves: required ? [leaf] : sharing };
  };

  const supplied = (step: ScanStep, leaf: TableLeaf): Option | Column => {
    const inputs = inputsOf(leaf, filtersOf(leaf), flows.get(leaf) ?? [], fetched, ids);
    if ("missing" in inputs) return inputs.missing;
    const earlier = steps.findLast((other): other is ScanStep => other.kind === "scan" && other.used === step.used);
    const rows = inputs.estimate * ROWS_PER_INPUT;
    // Waiting for more of the other tables can only make the values fewer.
    const order = leavesOf(inputs.query.plan).length > 0 ? Math.max(rows, FEW_KEYS) : rows;
    const size = scaled(estimate(leaf), Math.min(1, rows / tableRows(leaf)));
    return { step: { ...step, inputs, earlier }, rows: order, size, loss: 0 };
  };

  const keyed = (step: Step, leaf: Leaf): (() => Option) => {
    const all = estimate(leaf);
    if (step.active.source.local) return () => ({ step, rows: 0, size: all, loss: 0 });
    const choose = keyChooser(step, leaf, flows.get(leaf) ?? [], readCosts(leaf, filtersOf(leaf)), settings);
    const others = new Map(leaves.flatMap((other) => (other === leaf ? [] : [[other, estimate(other)]])));
    const last = choose(others);
    const aliased = (before: Fetched) => aliasSources(step, leaf, flows.get(leaf) ?? [], before);
    const aliasedColumns = aliased(others).length;
    const passing = estimate(select([leaf], filtersOf(leaf))).rows;
    const own = Math.min(limits.get(leaf) ?? passing, passing);
    return () => {
      const { keys, cost, size } = choose(fetched);
      const loss = (Math.max(0, cost - last.cost) * own) / passing;
      const needed = aliased(fetched);
      const early = needed.length < aliasedColumns;
      return { step: { ...step, keys: [...needed, ...keys] }, rows: (own * size.rows) / all.rows, size, loss, early };
    };
  };

  let pending = leaves.map((leaf) => {
    const step = stepFor(leaf);
    const required = step.kind === "scan" && isTable(leaf) && requiredColumns(leaf.used).length > 0;
    return { leaf, consider: required ? () => supplied(step, leaf) : keyed(step, leaf) };
  });
  while (pending.length > 0) {
    const options: Option[] = [];
    const unsupplied: UnsuppliedColumn[] = [];
    for (const { leaf, consider } of pending) {
      const option = consider();
      if ("step" in option) options.push(option);
      else if (isTable(leaf)) {
        // A table that only waits for another is not the one to name.
        const waits = flows.get(leaf)?.some(({ operand }) => readsColumn(leaf, operand, option));
        unsupplied[waits ? "push" : "unshift"](new UnsuppliedColumn(leaf.used, option));
      }
    }
    const takesInputs = ({ step }: Option) => step.kind === "scan" && step.inputs !== undefined;
    const allEarly = options.every(({ early }) => early);
    const plain = options.filter((option) => !takesInputs(option) && (allEarly || !option.early));
    plain.sort((one, other) => one.loss - other.loss || one.rows - other.rows);
    // The cost of a request for one input value is not known, so those reads are ordered by their rows.
    const [next] = [...plain.slice(0, 1), ...options.filter(takesInputs)].sort((one, other) => one.rows - other.rows);
    if (!next) throw unsupplied[0];
    steps.push(next.step);
    for (const leaf of next.step.leaves) fetched.set(leaf, next.step.leaves.length > 1 ? estimate(leaf) : next.size);
    pending = pending.filter(({ leaf }) => !fetched.has(leaf));
  }
  return mergeDuplicates(steps, filtersOf);
}

function readsColumn(leaf: TableLeaf, operand: Expr, column: Column): boolean {
  return columnsIn(byName(leaf, operand)).some(({ name }) => name === column.name);
}

function statementOf(step: Step): [Step, string][] {
  if (step.kind !== "query" || step.keys.length > 0) return [];
  const translation = step.active.source.translate?.(step.leaf.query);
  const types = step.leaf.query.outputs.map(({ type }) => type);
  return translation?.ok ? [[step, JSON.stringify([translation.text, types])]] : [];
}

/** Steps that would ask a source for the same rows become one. */
function mergeDuplicates(steps: readonly Step[], filtersOf: (leaf: Leaf) => readonly Expr[]): Step[] {
  const plain = (step: Step): step is ScanStep =>
    step.kind === "scan" && !step.active.source.local && !step.limit && !step.inputs && step.keys.length === 0;
  const asked = (step: ScanStep) => step.predicates.map(exprKey).sort().join();
  const statements = new Map(steps.length > 1 ? steps.flatMap(statementOf) : []);
  return steps.flatMap((step): Step[] => {
    if (statements.has(step)) {
      const same = steps.filter(
        (other) => other.active === step.active && statements.get(other) === statements.get(step),
      );
      return same[0] === step ? [{ ...step, leaves: same.flatMap((each) => each.leaves) }] : [];
    }
    if (!plain(step)) return [step];
    const same = steps.filter(plain).filter((other) => other.used === step.used && asked(other) === asked(step));
    if (same[0] !== step) return [];
    if (same.length === 1) return [step];
    const leaves = same.flatMap((each) => each.leaves).filter(isTable);
    const { columns } = scanFor(step.used, leaves, filtersOf);
    return [{ ...step, leaves, columns, local: same.flatMap((each) => each.local) }];
  });
}
