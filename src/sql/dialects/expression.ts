import { MSSQL_FUNCTIONS } from "./functions/mssql.js";
import { MYSQL_FUNCTIONS } from "./functions/mysql.js";
import { type Arguments, type FunctionTable, intervalOf, renamed } from "./functions/rule.js";
import { SQLITE_FUNCTIONS } from "./functions/sqlite.js";
import { Level, type Node, placeholderOf, type SelectNode } from "./grammar.js";
import { cut, holdsQuery, is, splitAtCommas, wordOf } from "./items.js";
import { mask } from "./mask.js";
import {
  applyOperator,
  applyPrefix,
  groupsFromRight,
  isAmbiguous,
  precedenceOf,
  prefixPrecedenceOf,
} from "./operators.js";
import { type ForeignDialect, from, type Group, type Item, type Source, type Span } from "./source.js";
import type { Call, Path, Term } from "./terms.js";
import { commonType, printName, textLiteral, type Value } from "./value.js";

// The grammar tells operators from operands, but groups them wrongly: `a OR b AND c` as `(a OR b) AND c`. So its tree is
// laid flat again, in written order, and grouped by the dialect's own precedence.

type Step =
  | Readonly<{ kind: "value"; value: Value }>
  | Readonly<{ kind: "prefix"; operator: string }>
  | Readonly<{ kind: "infix"; operator: string; lowerBound?: Value; at?: Span; closed?: boolean }>;

/** The functions that are written without parentheses. */
const NILADIC: Readonly<Record<string, string>> = {
  current_date: "current_date()",
  current_time: "current_localtime()",
  current_timestamp: "now()",
};

function translateValue(source: Source, items: readonly Item[], within: Span): Value {
  // Most arguments and items of lists are one term, and the grammar is slow to say so.
  const { pieces, terms } = mask(source, items, false);
  const shape = pieces.map(({ text }) => text).join(" ");
  if (terms[0] && shape === "t0") return translateTerm(source, terms[0]);
  if (terms[0] && shape === "- t0") return applyPrefix(source.dialect, "-", translateTerm(source, terms[0]));

  const level = new Level(source, items, "value", within);
  const [column, extra] = level.tree.columns;
  if (column?.as) throw source.unexpected(level.term(column.as));
  if (!column || extra) throw source.unexpected(items.find((item) => is(item, ",")) ?? level.span);
  return translateNode(level, column.expr);
}

function translateList(source: Source, items: readonly Item[], within: Span): Value[] {
  return splitAtCommas(items).map((part) => translateValue(source, part, within));
}

export function translateOrder(level: Level, order: NonNullable<SelectNode["orderby"]>): string {
  const keys = order.map(({ expr, type }, at) => {
    const marker = level.marker(placeholderOf(expr));
    if (marker) return ` ${marker.phrase.toUpperCase()}`;
    const key = expr.type === "null" ? "(SELECT NULL)" : translateNode(level, expr).sql;
    return `${at > 0 ? ", " : ""}${key}${type === "DESC" ? " DESC" : ""}`;
  });
  return `ORDER BY ${keys.join("")}`;
}

export function translateNode(level: Level, node: Node): Value {
  const { source } = level;
  const { dialect } = source;
  const steps: Step[] = [];
  flatten(level, node, steps);
  let next = 0;

  const read = (tighterThan: number): Value => {
    const first = steps[next++];
    if (!first || first.kind === "infix") throw source.unexpected(first?.at ?? level.span);
    let left =
      first.kind === "value"
        ? first.value
        : applyPrefix(dialect, first.operator, read(prefixPrecedenceOf(dialect, first.operator)));
    let previous = "";
    for (let step = steps[next]; step?.kind === "infix"; step = steps[next]) {
      const { operator, at = level.span } = step;
      const precedence = precedenceOf(dialect, operator);
      if (precedence === undefined || precedence <= tighterThan) break;
      if (isAmbiguous(dialect, previous, operator))
        throw source.refuse(at, "put the pattern match before this in parentheses");
      next++;
      const right = read(
        step.closed ? Number.POSITIVE_INFINITY : precedence - Number(groupsFromRight(dialect, operator)),
      );
      const following = steps[next];
      const escaped =
        operator.endsWith("like") && following?.kind === "infix" && following.operator === "escape" && ++next;
      const third = escaped ? read(precedence) : step.lowerBound;
      // A long run of ANDs or of ORs stays flat, as each parenthesis counts against the limit on nesting.
      if (operator === previous && /^(and|or)$/.test(operator)) left = { sql: left.sql.slice(1, -1) };
      left = applyOperator({ dialect, operator, left, right, third, refuse: (reason) => source.refuse(at, reason) });
      previous = operator;
    }
    return left;
  };
  const value = read(-1);
  const unread = steps[next];
  if (unread) throw source.unexpected((unread.kind === "infix" && unread.at) || level.span);
  return source.counted(value, level.span);
}

function flatten(level: Level, root: Node, steps: Step[]): void {
  const operations = [];
  let node = root;
  for (; node.type === "binary_expr"; node = node.left) operations.push(node);

  const marker = level.marker(placeholderOf(node));
  if (marker) steps.splice(-1, 1, { kind: "infix", operator: marker.phrase, at: marker, closed: marker.closed });
  else if (node.type === "unary_expr") {
    const previous = steps.at(-1);
    if (previous?.kind === "value") throw level.source.unexpected(level.span);
    steps.push({ kind: "prefix", operator: node.operator.toLowerCase() });
    flatten(level, node.expr, steps);
  } else steps.push({ kind: "value", value: translateOperand(level, node) });

  for (const { operator: written, right } of operations.reverse()) {
    const operator = written.toLowerCase();
    // A list holds the bounds of a BETWEEN.
    const [first, second] = right.type === "expr_list" ? right.value : [right];
    if (!first) throw level.source.unexpected(level.span);
    // A marker is written `+ m0 +` or `or m0 or`, and has taken the place of both operators.
    if (steps.at(-1)?.kind === "value") {
      steps.push({ kind: "infix", operator, ...(second ? { lowerBound: translateNode(level, first) } : {}) });
    }
    flatten(level, second ?? first, steps);
  }
}

function translateOperand(level: Level, node: Node): Value {
  switch (node.type) {
    case "column_ref":
      return translateTerm(level.source, level.term(node.column));
    case "null":
      return { sql: "NULL" };
    case "bool":
      return { sql: node.value ? "TRUE" : "FALSE", type: "boolean" };
    case "case": {
      const subject = node.expr ? `${translateNode(level, node.expr).sql} ` : "";
      const arms = node.args.map(({ cond, result }) => ({
        lead: cond ? `WHEN ${translateNode(level, cond).sql} THEN` : "ELSE",
        value: translateNode(level, result),
      }));
      const type = commonType(arms.map(({ value }) => value));
      return { sql: `(CASE ${subject}${arms.map(({ lead, value }) => `${lead} ${value.sql}`).join(" ")} END)`, type };
    }
    default:
      throw level.source.unexpected(level.span);
  }
}

export function translateTerm(source: Source, term: Term): Value {
  switch (term.kind) {
    case "path":
      return { sql: niladicOf(term) ?? printPath(source, term) };
    case "call":
      return translateCall(source, term);
    case "group":
      return translateGroup(source, term);
    case "interval": {
      const amount = translateValue(source, term.amount, term);
      return { sql: intervalOf(amount, term.unit, (reason) => source.refuse(term, reason)), type: "interval" };
    }
    case "literal": {
      const { kind, value } = term.lexeme;
      if (term.type) return { sql: from(term, `CAST(${textLiteral(value).sql} AS ${term.type})`) };
      if (kind === "string") return textLiteral(value);
      if (kind === "blob") return { sql: `unhex('${value}')` };
      if (kind === "number")
        return { sql: value.startsWith("-") ? `(${value})` : value, type: "number", number: Number(value) };
      return { sql: from(term, value) };
    }
  }
}

export function niladicOf({ parts }: Path): string | undefined {
  const word = parts.length === 1 ? wordOf(parts[0]) : "";
  return Object.hasOwn(NILADIC, word) ? NILADIC[word] : undefined;
}

export function printPath(source: Source, { parts }: Path): string {
  return parts.map((part) => (is(part, "*") ? "*" : printName(source, part))).join(".");
}

function translateGroup(source: Source, group: Group): Value {
  if (holdsQuery(group)) return { sql: `(${source.translateSubquery(group)})` };
  const values = translateList(source, group.items, group);
  const sql = `(${values.map((value) => value.sql).join(", ")})`;
  return { ...(values.length === 1 ? values[0] : {}), sql, length: values.length };
}

const FUNCTIONS: Readonly<Record<ForeignDialect, FunctionTable>> = {
  mysql: MYSQL_FUNCTIONS,
  sqlite: SQLITE_FUNCTIONS,
  mssql: MSSQL_FUNCTIONS,
};

const GIVES_TEXT =
  /^(upper|lower|[lr]?trim|replace|left|right|substring|repeat|reverse|concat|concat_ws|[lr]pad|strftime|chr|string_agg)\(/;

/** A function that the dialect's table does not list is ours, under the same name. */
export function translateCall(source: Source, call: Call): Value {
  const { group } = call;
  const name = call.name.value.toLowerCase();
  if (call.name.kind !== "word") throw source.refuse(call, "a function's name cannot be quoted");
  if (/^(exists|any|some|all)$/.test(name) && holdsQuery(group)) {
    const type = name === "exists" ? "boolean" : undefined;
    return { sql: `${name.toUpperCase()} (${source.translateSubquery(group)})`, type };
  }

  const args = argumentsOf(source, call, name);
  const result = (FUNCTIONS[source.dialect].get(name) ?? renamed(name))(args);
  const value: Value =
    typeof result === "string" ? { sql: result, type: GIVES_TEXT.test(result) ? "text" : undefined } : result;
  if (!args.isPlain()) throw source.refuse(call, `${name}() takes no DISTINCT, ORDER BY, FILTER or OVER`);
  return source.counted({ ...value, sql: from(call, value.sql) }, call);
}

function argumentsOf(source: Source, call: Call, name: string): Arguments & { isPlain(): boolean } {
  const { group } = call;
  const refuse = (reason: string) => source.refuse(call, reason);
  const distinct = is(group.items[0], "distinct");
  const [beforeSeparator, separator] = name === "group_concat" ? cut(group.items, "separator") : [group.items];
  const [items, innerOrder] = cut(beforeSeparator.slice(is(group.items[0], "distinct", "all") ? 1 : 0), "order by");
  const value = (part: readonly Item[] | undefined) => translateValue(source, part ?? [], group);
  const inside = (clause: typeof call.filter, phrase: string) => {
    const [before, rest] = cut(clause?.items ?? [], phrase);
    if (clause && (before.length > 0 || !rest)) throw source.unexpected(before[0] ?? clause);
    return rest;
  };
  let modified = Boolean(distinct || innerOrder || separator || call.end !== group.end);

  return {
    name,
    distinct,
    items,
    parts: splitAtCommas(items),
    value,
    refuse,
    values: () => translateList(source, items, group),
    word: (part) =>
      part?.length === 1 && part[0]?.kind !== "group" ? wordOf(part[0]) || (part[0]?.value.toLowerCase() ?? "") : "",
    separator: () => separator && value(separator),
    isPlain: () => !modified,
    aggregate(ours, values) {
      modified = false;
      const within = inside(call.withinGroup, "order by");
      const filter = inside(call.filter, "where");
      const [order, orderedSet] = ours === "string_agg" ? [innerOrder ?? within] : [innerOrder, within];
      return [
        `${ours}(${distinct ? "DISTINCT " : ""}${values.join(", ")}${order ? ` ${translateOrderItems(source, order, group)}` : ""})`,
        orderedSet && `WITHIN GROUP (${translateOrderItems(source, orderedSet, group)})`,
        filter && `FILTER (WHERE ${value(filter).sql})`,
        call.over && `OVER ${translateWindow(source, call.over)}`,
      ]
        .filter(Boolean)
        .join(" ");
    },
  };
}

const FRAME_WORDS =
  "rows range groups between and unbounded preceding following current row exclude no others group ties".split(" ");

/** What follows OVER: the name of a window, or its definition. */
export function translateWindow(source: Source, window: Item): string {
  if (window.kind !== "group") return printName(source, window);
  const { items } = window;
  const frameAt = items.findIndex(
    (item, at) => is(item, "rows", "range", "groups") && !is(items[at - 1], "by", ",", "."),
  );
  const [beforeOrder, order] = cut(frameAt < 0 ? items : items.slice(0, frameAt), "order by");
  const [[base, extra], partition] = cut(beforeOrder, "partition by");
  if (extra) throw source.unexpected(extra);
  const keys = partition && translateList(source, partition, window).map((key) => key.sql);
  const parts = [
    base && printName(source, base),
    keys && `PARTITION BY ${keys.join(", ")}`,
    order && translateOrderItems(source, order, window),
    frameAt >= 0 && translateFrame(source, items.slice(frameAt), window),
  ];
  return `(${parts.filter(Boolean).join(" ")})`;
}

/** The keys of an ORDER BY that is inside parentheses. */
function translateOrderItems(source: Source, items: readonly Item[], within: Span): string {
  const level = new Level(source, items, "order", within);
  return translateOrder(level, level.tree.orderby ?? []);
}

function translateFrame(source: Source, items: readonly Item[], within: Span): string {
  const parts: string[] = [];
  let bound: Item[] = [];
  for (const item of items) {
    if (!is(item, ...FRAME_WORDS)) bound.push(item);
    else {
      if (bound.length > 0) parts.push(translateValue(source, bound, within).sql);
      parts.push(wordOf(item).toUpperCase());
      bound = [];
    }
  }
  if (bound[0]) throw source.unexpected(bound[0]);
  return parts.join(" ");
}
