// Selectivity of conditions on one table, from its source's statistics. Like all estimates, it never changes an answer.

import type { ColumnStatistics } from "../../../connectors/contract.js";
import { type Constant, columnsIn, type Expr, underlyingColumn } from "../../../plan/expr.js";
import { asList, exprKey } from "../../../plan/expressions.js";

/** `rows` are those of the column's table. */
export type Sampled = ColumnStatistics & Readonly<{ rows: number; unique: boolean }>;
export type SampleOf = (expr: Expr) => Sampled | undefined;

const DEFAULT_EQUALITY = 0.02;
const DEFAULT_PATTERN = 0.1;
const DEFAULT_SELECTIVITY = 0.3;
/** Fewer sampled values than this say little about a pattern. */
const MIN_SAMPLE_VALUES = 20;

/** The fraction of the rows that pass all of `conditions`. */
export function selectivity(conditions: readonly Expr[], sampleOf: SampleOf): number {
  const ranges = new Map<string, { low: number; high: number }>();
  let share = 1;
  for (const condition of new Map(conditions.map((each) => [exprKey(each), each])).values()) {
    const bound = boundOf(condition, sampleOf);
    if (!bound) share *= selectivityOf(condition, sampleOf);
    else {
      const { low, high } = ranges.get(bound.column) ?? { low: 0, high: 1 };
      ranges.set(bound.column, { low: Math.max(low, bound.low), high: Math.min(high, bound.high) });
    }
  }
  // Rows that are newer than the samples are often beyond them, so no range is taken to be empty.
  return [...ranges.values()].reduce((left, { low, high }) => left * Math.max(high - low, 0.001), share);
}

function selectivityOf(condition: Expr, sampleOf: SampleOf): number {
  const list = asList(condition);
  if (list) return listSelectivity(list.values, sampleOf(list.operand));
  switch (condition.kind) {
    case "and":
      return selectivity(condition.args, sampleOf);
    case "or":
      return 1 - condition.args.reduce((left, arg) => left * (1 - selectivity([arg], sampleOf)), 1);
    case "not":
      return Math.max(0.01, 1 - selectivity(condition.args, sampleOf));
    case "is-null":
      return sampleOf(condition.args[0])?.nulls ?? DEFAULT_PATTERN;
    case "like":
      return patternSelectivity(condition.pattern, sampleOf(condition.args[0]));
    case "compare":
      if (condition.op === "<>") return 1 - selectivityOf({ ...condition, op: "=" }, sampleOf);
      return DEFAULT_SELECTIVITY;
    default:
      return columnsIn(condition).length > 0 ? DEFAULT_SELECTIVITY : 1;
  }
}

const total = (shares: Iterable<number>) => [...shares].reduce((sum, share) => sum + share, 0);
/** The fraction of the rows whose value is neither NULL nor a common one. */
const uncommon = ({ nulls = 0, common }: Sampled) => Math.max(0, 1 - nulls - total(common?.values() ?? []));

function listSelectivity(values: readonly Constant[], sampled: Sampled | undefined): number {
  if (sampled?.unique) return Math.min(1, values.length / sampled.rows);
  if (!sampled?.distinct) return Math.min(0.5, values.length * DEFAULT_EQUALITY);
  const other = uncommon(sampled) / Math.max(1, sampled.distinct - (sampled.common?.size ?? 0));
  return Math.min(1, total(values.map(({ value }) => (value === null ? 0 : (sampled.common?.get(value) ?? other)))));
}

function patternSelectivity(pattern: string, sampled: Sampled | undefined): number {
  const { common = new Map<string, number>(), bounds = [] } = sampled ?? {};
  if (!sampled?.distinct) return DEFAULT_PATTERN;
  const [first = "", ...others] = pattern.split("%");
  // Near enough: `_` and escapes are taken literally, and the last part may be anywhere.
  const matches = (value: string) => value.startsWith(first) && others.every((part) => value.includes(part));
  const rest =
    bounds.length < MIN_SAMPLE_VALUES ? DEFAULT_PATTERN : (bounds.filter(matches).length + 0.5) / (bounds.length + 1);
  return total([...common].map(([value, share]) => (matches(value) ? share : 0))) + rest * uncommon(sampled);
}

/** A comparison of a sampled column with a constant, as the range of its sorted rows that passes. */
function boundOf(condition: Expr, sampleOf: SampleOf) {
  if (condition.kind !== "compare" || !/^[<>]=?$/.test(condition.op)) return undefined;
  const flipped = condition.args[0].kind === "constant";
  const [operand, limit] = flipped ? condition.args.toReversed() : condition.args;
  const [column, sampled] = [operand && underlyingColumn(operand), operand && sampleOf(operand)];
  if (!column || !sampled?.distinct || limit?.kind !== "constant" || limit.value === null) return undefined;
  const isUpper = condition.op.startsWith("<") !== flipped;
  const below = fractionBelow(limit.value, isUpper === condition.op.endsWith("="), column.type, sampled);
  if (Number.isNaN(below)) return undefined;
  return { column: column.name, low: isUpper ? 0 : below, high: isUpper ? below : 1 - (sampled.nulls ?? 0) };
}

/** The fraction of the rows below `value`. NaN if the type's values cannot be interpolated. */
function fractionBelow(value: string, inclusive: boolean, type: string, sampled: Sampled): number {
  const place = (text: string) => (/^(DATE|TIMESTAMP)/.test(type) ? Date.parse(text) : Number(text));
  const at = type === "VARCHAR" ? Number.NaN : place(value);
  if (Number.isNaN(at)) return at;
  const passes = (other: number) => other < at || (inclusive && other === at);
  const common = total([...(sampled.common ?? [])].map(([text, share]) => (passes(place(text)) ? share : 0)));
  const bounds = sampled.bounds?.map(place) ?? [];
  const next = bounds.findIndex((bound) => !passes(bound));
  const [low = at, high = at] = [bounds[next - 1], bounds[next]];
  const part = next <= 0 ? -next : (next - 1 + (at - low) / (high - low)) / (bounds.length - 1);
  return common + (bounds.length > 1 ? part : 0.5) * uncommon(sampled);
}
