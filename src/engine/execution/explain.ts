import type { Database } from "../../duckdb/database.js";
import { type Expr, showExpr } from "../../plan/expr.js";
import { inputsOf, type Plan } from "../../plan/plan.js";
import { assertNever } from "../../protocol/errors.js";
import { type Leaf, leavesOf, requiredColumns } from "../planner/leaves.js";
import { type RunPlan, type ScanStep, type Step, stepOf, type ValueSource } from "../planner/steps.js";
import { counted, scanRequest } from "./fetch-step.js";
import type { Run } from "./run.js";

/** The rows and time of each step of a run, and of the engine's own part. */
type Measures = Readonly<{ steps: ReadonlyMap<Step, string>; local: string }>;

const took = (rows: number, milliseconds: number) => `${counted(rows, "row")} in ${milliseconds.toFixed(1)} ms`;

/** Runs `rows`, the result of a run whose steps are fetched. */
export async function analyzed(run: Run, rows: string, database: Database, signal: AbortSignal): Promise<Measures> {
  const options = { signal, now: run.now };
  const count = async (sql: string) => Number((await database.all(sql, options))[0]?.[0]);
  const started = performance.now();
  const local = took(await count(`SELECT count(#1) FROM (${rows})`), performance.now() - started);
  const steps = new Map<Step, string>();
  for (const [step, { relation, stage, requests, outcome, milliseconds }] of run.fetched) {
    const fetched = stage.files.length > 0 ? await count(`SELECT count(*) FROM (${relation})`) : stage.rows;
    const parts = [took(fetched, milliseconds), requests === 1 ? [] : counted(requests, "request"), outcome ?? []];
    steps.set(step, parts.flat().join(", "));
  }
  return { steps, local };
}

/** What each source is asked and what runs locally, for a person to read. */
export function describeRun(plan: RunPlan, measures?: Measures): string {
  const section = (head: string, lines: readonly string[], measure: string | undefined) => [
    head,
    ...[...lines, ...(measure ? [`actual: ${measure}`] : [])].map((line) => `  ${line.replaceAll("\n", "\n  ")}`),
  ];
  const steps = plan.steps.flatMap((step, at) => {
    const { name, kind, redact } = step.active;
    const action = step.kind === "scan" ? `scans ${step.used.table.name}` : `runs ${partOf(step, plan)}`;
    const lines = [...(step.kind === "scan" ? scanLines(step, plan) : queryLines(step)), ...keyLines(step, plan)];
    return section(`Step ${at + 1}: ${name} (${kind}) ${action}`, lines.map(redact), measures?.steps.get(step));
  });
  const tree = plan.local ? treeLines(plan.local, plan) : ["the query as written"];
  const local = section("Locally:", [...tree, ...plan.notes.map((note) => `note: ${note}`)], measures?.local);
  return [...steps, ...local].join("\n");
}

function partOf(step: Step, plan: RunPlan): string {
  return step.leaves.some((leaf) => leaf === plan.local) ? "the whole query" : "a part of the query";
}

function queryLines(step: Extract<Step, { kind: "query" }>): string[] {
  const translation = step.active.source.translate?.(step.leaf.query);
  return translation?.ok ? [`asks: ${translation.text}`] : [];
}

function scanLines(step: ScanStep, plan: RunPlan): string[] {
  const required = requiredColumns(step.used).map((column) => column.name);
  const request = scanRequest(step);
  const asked = step.inputs ? undefined : step.active.source.showScan?.(request);
  return [
    ...(asked ? [`asks: ${asked}`] : []),
    `columns: ${step.columns.map((column) => column.name).join(", ")}`,
    ...(step.inputs ? [`inputs: ${required.join(", ")} from ${originOf(step.inputs, plan)}`] : []),
    ...step.predicates.map((predicate) => `pushed: ${showExpr(predicate)}`),
    ...step.local.map(({ predicate, reason }) => `local: ${showExpr(predicate)} (${reason})`),
    ...(request.limit !== undefined ? [`limit: ${request.limit}`] : []),
    ...(step.limit && request.limit === undefined ? [`stops once ${counted(step.limit.rows, "row")} pass`] : []),
  ];
}

function keyLines(step: Step, plan: RunPlan): string[] {
  return step.keys.map((source, at) => {
    const operand = step.kind === "scan" ? showExpr(source.operand) : plan.ids.show(source.operand);
    const condition = source.aliases ? "one is in a short form" : `at most ${source.maxKeys}`;
    return `${at === 0 ? "" : "or "}keys: ${operand} from ${originOf(source, plan)}, if ${condition}`;
  });
}

function originOf({ query }: ValueSource, { steps }: RunPlan): string {
  const numbers = [...new Set(leavesOf(query.plan).map((leaf) => steps.indexOf(stepOf(leaf, steps)) + 1))];
  if (numbers.length === 0) return "the query's constants";
  return `step${numbers.length > 1 ? "s" : ""} ${numbers.sort((one, other) => one - other).join(", ")}`;
}

function treeLines(node: Plan, plan: RunPlan): string[] {
  return [
    nodeLine(node, plan),
    ...inputsOf(node).flatMap((input) => treeLines(input, plan).map((line) => `  ${line}`)),
  ];
}

function nodeLine(node: Plan, { ids, steps }: RunPlan): string {
  const list = (word: string, exprs: readonly Expr[], between = ", ") =>
    exprs.length > 0 ? ` ${word}${exprs.map((expr) => ids.show(expr)).join(between)}` : "";
  const results = (columns: readonly Readonly<{ as: Expr }>[]) => columns.map((column) => column.as);
  switch (node.kind) {
    case "scan":
      return `rows of step ${steps.indexOf(stepOf(node as Leaf, steps)) + 1}`;
    case "select":
      if (node.inputs.length > 1) return `join${list("on ", node.where, " AND ")}`;
      return node.where.length > 0 ? `filter${list("", node.where, " AND ")}` : "one row";
    case "project":
      return `compute${list("", results(node.columns))}`;
    case "join":
      return `${node.type} join${list("on ", node.on, " AND ")}`;
    case "mark":
      return `test for a match${list("on ", node.on, " AND ")}`;
    case "aggregate":
      return `aggregate${list("", results(node.aggregates))}${list("by ", results(node.groups))}`;
    case "sort":
      return `sort by ${node.keys.map((key) => ids.show(key.expr) + (key.descending ? " DESC" : "")).join(", ")}`;
    case "limit":
      return `limit ${node.limit ?? "all"}${node.offset > 0 ? ` offset ${node.offset}` : ""}`;
    case "union":
      return "union all";
    case "values":
      return counted(node.rows.length, "given row");
    case "unnest":
      return `unnest${list("", [node.list])}`;
    case "opaque":
      return node.name;
    default:
      return assertNever(node);
  }
}
