import { assertNever } from "../protocol/errors.js";
import { type SqlType, widens } from "../protocol/sql-types.js";

/** In a scan's predicate, `name` is a column of the table. In a plan, it is an id that is unique in that plan. */
export type ColumnRef = Readonly<{ kind: "column"; type: SqlType; name: string }>;

/**
 * `value` is the text that DuckDB prints: `true`, `-12`, `1.50`, `1e-7`, `nan`, `inf`, `2027-01-02`, `03:04:05.000006`,
 * `2027-01-02 03:04:05.000006` (then `+00`, with a time zone), `infinity`. A BLOB is in hex, and an INTERVAL reads
 * `1 months 2 days 3 microseconds`.
 */
export type Constant = Readonly<{ kind: "constant"; type: SqlType; value: string | null }>;

export type Comparison = "=" | "<>" | "<" | "<=" | ">" | ">=" | "is distinct from" | "is not distinct from";

/**
 * An expression with DuckDB's meaning. Every conversion is an explicit `cast`, so the two sides of a comparison have
 * one type. BETWEEN arrives as two comparisons, and IS NOT NULL, NOT IN and NOT LIKE under a `not`.
 */
export type Expr =
  | ColumnRef
  | Constant
  | Readonly<{ kind: "compare"; type: "BOOLEAN"; op: Comparison; args: readonly [Expr, Expr] }>
  /** Whether the first argument is among the others. */
  | Readonly<{ kind: "in"; type: "BOOLEAN"; args: readonly [Expr, ...Expr[]] }>
  /** Case-sensitive. In `pattern`, a backslash quotes the `%`, `_` or backslash after it, and nothing else. */
  | Readonly<{ kind: "like"; type: "BOOLEAN"; pattern: string; args: readonly [Expr] }>
  | Readonly<{ kind: "is-null" | "not"; type: "BOOLEAN"; args: readonly [Expr] }>
  | Readonly<{ kind: "and" | "or"; type: "BOOLEAN"; args: readonly Expr[] }>
  /** The arguments are when, then, when, then, ..., else. */
  | Readonly<{ kind: "case"; type: SqlType; args: readonly Expr[] }>
  | Readonly<{ kind: "cast"; type: SqlType; args: readonly [Expr] }>
  /** A deterministic function under DuckDB's name for it: `+`, `//`, `coalesce`, `lower`, `year`. */
  | Readonly<{ kind: "call"; type: SqlType; name: string; args: readonly Expr[] }>
  /** Something that only the engine can evaluate, with the expressions that it reads. */
  | Readonly<{ kind: "opaque"; type: SqlType; name: string; args: readonly Expr[] }>;

/** The expression and everything in it. */
export function partsOf(expr: Expr): Expr[] {
  const parts: Expr[] = [];
  const add = (part: Expr) => {
    parts.push(part);
    if ("args" in part) part.args.forEach(add);
  };
  add(expr);
  return parts;
}

export function columnsIn(expr: Expr): ColumnRef[] {
  return partsOf(expr).filter((part) => part.kind === "column");
}

export function replaceColumns(expr: Expr, replace: (column: ColumnRef) => Expr): Expr {
  if (expr.kind === "column") return replace(expr);
  if (expr.kind === "constant") return expr;
  return { ...expr, args: expr.args.map((arg) => replaceColumns(arg, replace)) } as Expr;
}

/** `expr` without the casts around it that change no value. */
export function uncast(expr: Expr): Expr {
  return expr.kind === "cast" && widens(expr.args[0].type, expr.type) ? uncast(expr.args[0]) : expr;
}

/** The column that `expr` is, apart from casts that change no value. */
export function underlyingColumn(expr: Expr): ColumnRef | undefined {
  const inner = uncast(expr);
  return inner.kind === "column" ? inner : undefined;
}

export function conjunctsOf(expr: Expr): Expr[] {
  return expr.kind === "and" ? expr.args.flatMap(conjunctsOf) : [expr];
}

/** `args` joined by AND or OR. With none, that is TRUE for AND and FALSE for OR. */
export function connect(kind: "and" | "or", args: readonly Expr[]): Expr {
  if (args.length > 1) return { kind, type: "BOOLEAN", args };
  return args[0] ?? { kind: "constant", type: "BOOLEAN", value: String(kind === "and") };
}

/** The expression for a person to read. Never send it to a source. */
export function showExpr(expr: Expr): string {
  const nested = (arg: Expr) => ("args" in arg && arg.args.length > 1 ? `(${showExpr(arg)})` : showExpr(arg));
  const list = (args: readonly Expr[]) => args.map(showExpr).join(", ");
  switch (expr.kind) {
    case "column":
      return expr.name;
    case "constant":
      if (expr.value === null) return "NULL";
      return /INT(EGER)?$|^(DECIMAL|DOUBLE|FLOAT|BOOLEAN)/.test(expr.type) ? expr.value : `'${expr.value}'`;
    case "compare":
      return expr.args.map(nested).join(` ${expr.op.toUpperCase()} `);
    case "in": {
      const [operand, ...values] = expr.args;
      return `${nested(operand)} IN (${list(values.slice(0, 10))}${values.length > 10 ? ", ..." : ""})`;
    }
    case "like":
      return `${nested(expr.args[0])} LIKE '${expr.pattern}'`;
    case "is-null":
      return `${nested(expr.args[0])} IS NULL`;
    case "not":
      return `NOT (${showExpr(expr.args[0])})`;
    case "and":
    case "or":
      return expr.args.map(nested).join(` ${expr.kind.toUpperCase()} `);
    case "case":
      return `CASE(${list(expr.args)})`;
    case "cast":
      return `CAST(${showExpr(expr.args[0])} AS ${expr.type})`;
    case "call":
    case "opaque":
      if (/^\W+$/.test(expr.name) && expr.args.length === 2) return expr.args.map(nested).join(` ${expr.name} `);
      return `${expr.name}(${list(expr.args)})`;
    default:
      return assertNever(expr);
  }
}
