import { type Expr, underlyingColumn } from "../../../plan/expr.js";
import { constant, exprKey } from "../../../plan/expressions.js";
import { select } from "../../../plan/nodes.js";
import { nodesOf } from "../../../plan/plan.js";
import { distinctIn, estimate, isSampled, keyed, type Size, tableRows } from "../estimates/cardinality.js";
import { breakEven, type ReadCosts } from "../estimates/read-costs.js";
import { isKeyType, sample } from "../facts.js";
import { isTable, type Leaf, leavesOf } from "../leaves.js";
import { byName, keyRequests } from "../scans.js";
import { type KeySettings, type KeySource, MAX_INPUTS, type Step } from "../steps.js";
import type { Flow } from "./flows.js";
import { type Fetched, keysOf, leafOf } from "./value-sources.js";

/** This many keys are worth sending to a table of any size. */
export const FEW_KEYS = 1000;
const MAX_KEY_SOURCES = 3;
/** How many of the latest reads narrow a leaf's keys. Earlier reads have usually narrowed those already. */
const MAX_JOINED = 8;
/** Keys that are expected to leave more of a sampled table than this are not waited for. */
const MAX_SHARE = 0.8;
/** The keys may turn out this many times fewer than expected, and are counted before they are sent. */
const OVERESTIMATE_FACTOR = 10;
/**
 * Waiting for keys costs about as much as reading a table that is too small to wait. This is the cost for each row of
 * such a table.
 */
const WAIT_ROW = 2;

/** The keys that a read waits for, with what the read is then expected to cost and to leave of the leaf. */
export type KeyChoice = Readonly<{ keys: readonly KeySource[]; cost: number; size: Size }>;

/** Many tables joined on one column give each a flow from every other. Those with the fewest values stand for all. */
function bestFlows(flows: readonly Flow[], fetched: Fetched): Flow[] {
  const ranked = flows.flatMap((flow) => {
    const holder = leafOf(flow);
    const held = holder && fetched.get(holder);
    return holder && !held ? [] : [{ flow, values: held ? distinctIn(held, flow.key) : 0 }];
  });
  const kept: Flow[] = [];
  for (const { flow } of ranked.sort((one, other) => one.values - other.values)) {
    const like = kept.filter(({ supplier, operand }) => supplier === flow.supplier && operand === flow.operand);
    if (like.length < 2) kept.push(flow);
  }
  return kept;
}

/** Chooses among a leaf's flows, given the leaves that are fetched before it. */
export function keyChooser(step: Step, leaf: Leaf, flows: readonly Flow[], costs: ReadCosts, settings: KeySettings) {
  const [all, size] = [tableRows(leaf), estimate(leaf)];
  const limited = !isTable(leaf) && nodesOf(leaf.query.plan).some((node) => node.kind === "limit");
  const waits = !step.active.source.local && step.leaves.length === 1 && !limited && all >= settings.minTableRows;
  const usable = waits && settings.maxKeys > 0 ? flows.filter(({ operand }) => isKeyType(operand.type)) : [];
  const wait = settings.minTableRows * WAIT_ROW;
  const taken = new Map<string, boolean>();

  const takes = (operand: Expr) => {
    const key = sample(operand.type, 1);
    const answer = taken.get(exprKey(operand)) ?? (!!key && keyRequests(step, operand, [key], false) !== undefined);
    taken.set(exprKey(operand), answer);
    return answer;
  };

  /** Without samples nothing is known of a source's costs but that fewer rows come sooner. */
  const evaluate = (operand: Expr, keys: number, sampledKeys: boolean) => {
    const share = costs.share(operand, keys);
    if (!isSampled(leaf)) {
      return {
        worthwhile: keys <= Math.max(FEW_KEYS, all / 2),
        cost: costs.whole * share,
        maxKeys: Math.ceil(all / 4),
      };
    }
    const optimistic = sampledKeys ? keys / OVERESTIMATE_FACTOR : 1;
    const worthwhile = (!sampledKeys || share <= MAX_SHARE) && wait + costs.withKeys(operand, optimistic) < costs.whole;
    const cost = keys > settings.maxKeys ? costs.whole : Math.min(costs.whole, wait + costs.withKeys(operand, keys));
    return { worthwhile, cost, maxKeys: breakEven(costs, operand, settings.maxKeys) };
  };

  return (fetched: Fetched): KeyChoice => {
    const options = bestFlows(usable, fetched).flatMap((flow) => {
      const keys = keysOf(flow, fetched, MAX_JOINED);
      if (!keys) return [];
      const { worthwhile, cost, maxKeys } = evaluate(keys.operand, keys.estimate, keys.sampled);
      const operand = isTable(leaf) ? byName(leaf, keys.operand) : keys.operand;
      if (!worthwhile || !takes(operand)) return [];
      const { query, estimate } = keys;
      const source = {
        query,
        estimate,
        operand,
        nulls: flow.nulls,
        maxKeys: Math.min(settings.maxKeys, Math.max(FEW_KEYS, maxKeys)),
      };
      return [{ source, cost, size: keyed(size, keys.operand, estimate), reads: leavesOf(query.plan).length }];
    });
    options.sort((one, other) => one.cost - other.cost || one.size.rows - other.size.rows || one.reads - other.reads);
    // Other keys for the same column are expected to be more, so they are worth a try only if that is a guess.
    const isNew = ({ source }: (typeof options)[number], at: number) =>
      !leavesOf(source.query.plan).every(isSampled) ||
      options.findIndex((other) => exprKey(other.source.operand) === exprKey(source.operand)) === at;
    const keys = options.filter(isNew).map(({ source }) => source);
    const [best = { cost: costs.whole, size }] = options;
    return { keys: keys.slice(0, MAX_KEY_SOURCES), cost: best.cost, size: best.size };
  };
}

// The keys of a join that have to be sent for its answer to be right. See `Source.keyAliases`.

function aliasPattern(leaf: Leaf | undefined, expr: Expr): string | undefined {
  if (!leaf || !isTable(leaf)) return undefined;
  const column = underlyingColumn(byName(leaf, expr));
  return column && leaf.used.active.source.keyAliases?.(leaf.used.table, column.name);
}

/** The key sources that may hold aliases for the leaf's columns, given the leaves that are fetched before it. */
export function aliasSources(step: Step, leaf: Leaf, flows: readonly Flow[], fetched: Fetched): KeySource[] {
  if (!isTable(leaf) || step.leaves.length > 1) return [];
  const sources = flows.flatMap((flow): KeySource[] => {
    const pattern = aliasPattern(leaf, flow.operand);
    // Keys that come from such a column are spelled as the source spells them.
    const keys = pattern && !aliasPattern(leafOf(flow), flow.key) && keysOf(flow, fetched);
    if (!keys) return [];
    const { query, estimate } = keys;
    const args = [...query.outputs, constant("VARCHAR", pattern)];
    const plan = select([query.plan], [{ kind: "call", type: "BOOLEAN", name: "regexp_full_match", args }]);
    const aliases = { query: { ...query, plan }, estimate };
    return [{ query, estimate, operand: byName(leaf, keys.operand), nulls: flow.nulls, maxKeys: MAX_INPUTS, aliases }];
  });
  // Any one key source has every key of its column that matters.
  const fewestLast = sources.toSorted((one, other) => other.estimate - one.estimate);
  return [...new Map(fewestLast.map((source) => [exprKey(source.operand), source])).values()];
}
