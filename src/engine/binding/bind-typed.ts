// What some expressions mean depends on types: `a = b` on JSON, `price * qty`, `price < '1.54'`. A draft of the query,
// with those operands marked, is bound first, and its plan tells all their types at once. DuckDB cannot write down every
// plan, and leaves what it has folded out of one. Those operands are probed one by one, so no type is ever guessed.
import type { Database } from "../../duckdb/database.js";
import { messageOf, queryErrorAt, RpcError } from "../../protocol/errors.js";
import type { SqlType } from "../../protocol/sql-types.js";
import { type ParsedQuery, parseQuery, queryEdits } from "../../sql/parse-query.js";
import { OperandTypes } from "../../sql/postgres/operand-types.js";
import type { RewriteOptions } from "../../sql/postgres/rewrite.js";
import { readType, serializePlan } from "../../sql/serialized-plan.js";
import { readsClock, tokenize } from "../../sql/tokens.js";
import { childrenOf, type Node, nodeAt, nodesAt } from "../../sql/tree.js";
import type { FoundTable } from "../catalog/catalog.js";
import { type BindRequest, bindQuery } from "./bind-query.js";
import { type BoundQuery, withPlaceholders } from "./bound-query.js";

/** Each operator that the binder refuses costs a draft. */
const MAX_DRAFTS = 64;
const REFUSED_OPERATOR = /['"](?:[-+*]|\/\/)\((.+?), (.+)\)['"]|^Cannot concatenate types (.+) and (.+) - an/;
/** A probe is a call of `pi`, which takes no argument. */
const FAILED_PROBE = /'pi\(STRUCT\("(operand at \d+-\d+)" (.+)\)\)'/s;

/** Like `bindQuery`, with PostgreSQL's meaning for the expressions that depend on their operands' types. */
export async function bindTyped(
  request: BindRequest,
  query: ParsedQuery,
  tables: readonly FoundTable[],
  binder: Database,
  signal: AbortSignal,
): Promise<BoundQuery> {
  const { text, tokens } = query;
  const types = new OperandTypes(tables.flatMap(({ table }) => table.columns));
  const { isTranslated } = request;
  const spell = (reading: RewriteOptions) =>
    JSON.stringify(queryEdits(text, tokens, { isTranslated, ...reading }).edits);
  const parse = (draft?: RewriteOptions["draft"]) =>
    parseQuery(binder, text, signal, request.maxDepth, { isTranslated, types, draft });
  const bindDraft = async (draft: RewriteOptions["draft"]) =>
    bindQuery({ ...request, use: "prepared" }, await parse(draft), tables, binder, signal);
  let planned = "";

  /** A rewrite can change the types around it, so this goes on until the draft stays the same. */
  async function learnFromPlans(): Promise<void> {
    for (let drafts = 0; drafts < MAX_DRAFTS; drafts++) {
      const spelled = spell({ types, draft: "marks" });
      if (spelled === planned) return;
      planned = spelled;
      try {
        const plan = await serializePlan(binder, withPlaceholders(await bindDraft("marks")), { signal }, false);
        if (plan) types.learnPlan(...readPlan(plan));
        else types.lacksPlan = true;
      } catch (error) {
        // No type would mend that, and the probes before it could be many.
        if (/^unknown column/.test(messageOf(error))) throw error;
        if (!learnRejection(error)) types.lacksPlan = true;
      }
      if (types.lacksPlan) return;
    }
  }

  /** False if some operand that the query computes is still of unknown type. */
  async function learnFromProbes(): Promise<boolean> {
    for (;;) {
      types.requested.clear();
      spell({ types, draft: "probes" });
      if (types.unknown.length === 0) return true;
      try {
        // If it binds, what is left is never computed, as in a CTE that nothing reads.
        await bindDraft("probes");
        return true;
      } catch (error) {
        if (learnRejection(error)) continue;
        const [, mark, type] = FAILED_PROBE.exec(messageOf(error)) ?? [];
        if (!mark || !type || !types.learnProbe(mark, type)) return false;
      }
    }
  }

  function learnRejection(error: unknown): boolean {
    if (!(error instanceof RpcError)) throw error;
    const operands = REFUSED_OPERATOR.exec(error.message)?.slice(1).filter(Boolean);
    const named = operands?.map((type) =>
      type.replace("INTEGER_LITERAL", "INTEGER").replace("STRING_LITERAL", "VARCHAR"),
    );
    return named !== undefined && !isTranslated && types.learnRejection(error.data?.position ?? -1, named);
  }

  for (let drafts = 1; ; drafts++) {
    let [edits, isSettled] = [spell({ types }), true];
    if (types.requested.size > 0) {
      await learnFromPlans();
      isSettled = await learnFromProbes();
      await learnFromPlans();
      edits = spell({ types });
    }
    const typed = edits === spell({}) ? query : await parse();
    try {
      // Where a draft has failed, the query itself mostly does too, with an error in its own terms.
      const bound = await bindQuery(request, typed, tables, binder, signal);
      const [unknown] = isSettled ? [] : types.unknown;
      if (unknown) {
        const operand = text.slice(unknown.start, unknown.end);
        throw queryErrorAt(text, unknown.start, `cannot tell the type of ${operand} here; compute it in a subquery`);
      }
      // 'today' is no call until it is rewritten.
      const added = typed.edits.flatMap(({ parts = [] }) => parts.filter((part) => typeof part === "string"));
      return readsClock(tokenize(added.join(" "))) ? { ...bound, readsClock: true } : bound;
    } catch (error) {
      if (drafts === MAX_DRAFTS || !learnRejection(error)) throw error;
    }
  }
}

/** The types of the marked operands, and for each string the types that it is converted to. */
function readPlan(plan: Node): [Map<string, SqlType>, Map<string, Set<SqlType>>] {
  const operands = new Map<string, SqlType>();
  const strings = new Map<string, Set<SqlType>>();
  const nodes: [Node, Node][] = [[plan, {}]];
  for (const [node, parent] of nodes) {
    if (node.name === "struct_pack") {
      const [field] = nodesAt(nodeAt(nodeAt(node, "return_type"), "type_info"), "child_types");
      if (field) operands.set(String(field.first), readType(nodeAt(field, "second")));
    }
    const { value } = nodeAt(node, "value");
    if (node.expression_class === "BOUND_CONSTANT" && typeof value === "string") {
      const type = parent.expression_class === "BOUND_CAST" ? readType(nodeAt(parent, "return_type")) : "VARCHAR";
      strings.set(value, (strings.get(value) ?? new Set<SqlType>()).add(type));
    }
    for (const child of childrenOf(node)) nodes.push([child, node]);
  }
  return [operands, strings];
}
