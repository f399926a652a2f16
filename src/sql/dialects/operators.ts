import { quoteText } from "../../duckdb/quote.js";
import type { ForeignDialect } from "./source.js";
import { asNumber, asTemporal, asText, type Value } from "./value.js";

export interface Operation {
  readonly dialect: ForeignDialect;
  readonly operator: string;
  readonly left: Value;
  readonly right: Value;
  /** The lower bound of BETWEEN, or the escape character of LIKE. */
  readonly third: Value | undefined;
  refuse(reason: string): Error;
}

const PREDICATES = "in,not in,like,not like,regexp,not regexp,between,not between";
const IS = "is,is not,is distinct from,is not distinct from";

/** Each dialect's operators, from the loosest to the tightest. */
const LEVELS: Readonly<Record<ForeignDialect, readonly string[]>> = {
  mysql: [
    "or",
    "xor",
    "and",
    "not",
    `=,<>,!=,<,<=,>,>=,<=>,${IS}`,
    PREDICATES,
    "|",
    "&",
    "<<,>>",
    "+,-",
    "*,/,%,div",
    "^",
    "prefix",
    "collate",
    "->,->>",
  ],
  sqlite: [
    "or",
    "and",
    "not",
    `=,<>,!=,glob,not glob,${IS},${PREDICATES}`,
    "<,<=,>,>=",
    "&,|,<<,>>",
    "+,-",
    "*,/,%",
    "||,->,->>",
    "collate",
    "prefix",
  ],
  mssql: [
    "or",
    "and",
    "not",
    `=,<>,!=,<,<=,>,>=,${IS},${PREDICATES}`,
    "+,-,&,|,^,<<,>>,||",
    "sign",
    "*,/,%",
    "prefix",
    "collate",
  ],
};

const PRECEDENCE = new Map(
  Object.entries(LEVELS).flatMap(([dialect, levels]) =>
    levels.flatMap((operators, level) =>
      operators.split(",").map((operator) => [`${dialect} ${operator}`, level] as const),
    ),
  ),
);

export function precedenceOf(dialect: ForeignDialect, operator: string): number | undefined {
  return PRECEDENCE.get(`${dialect} ${operator}`);
}

/** In MySQL `a BETWEEN b AND c IN (d)` ends with `(c IN (d))`. */
export function groupsFromRight(dialect: ForeignDialect, operator: string): boolean {
  return dialect === "mysql" && operator.endsWith("between");
}

/** MySQL rejects `a LIKE b NOT IN (c)`, and MariaDB groups it one way with the NOT and another way without. */
export function isAmbiguous(dialect: ForeignDialect, first: string, second: string): boolean {
  return dialect === "mysql" && /(like|regexp)$/.test(first) && PREDICATES.split(",").includes(second);
}

/** In SQL Server a sign takes in a whole product: `-a * b` is `-(a * b)`. */
export function prefixPrecedenceOf(dialect: ForeignDialect, operator: string): number {
  const level = operator === "not" ? "not" : dialect === "mssql" && operator !== "~" ? "sign" : "prefix";
  return precedenceOf(dialect, level) ?? 0;
}

export function applyPrefix(dialect: ForeignDialect, operator: string, operand: Value): Value {
  if (operator === "not" || operator === "!") return { sql: `(NOT ${operand.sql})`, type: "boolean" };
  if (operator === "+" && dialect !== "mssql") return { ...operand, sql: `(${operand.sql})` };
  const number = operator === "-" && operand.number !== undefined ? { number: -operand.number } : {};
  return { sql: `(${operator} ${asNumber(operand)})`, type: "number", ...number };
}

/** The result is in parentheses, so our own precedence has no say. */
export function applyOperator(operation: Operation): Value {
  const { dialect, operator, left, right } = operation;
  const [a, b] = [asNumber(left), asNumber(right)];
  switch (operator) {
    case "+":
    case "-":
      if (left.type === "interval" || right.type === "interval")
        return { sql: `(${asTemporal(left)} ${operator} ${asTemporal(right)})` };
      return dialect === "mssql" && operator === "+" ? plus(left, right) : { sql: `(${a} ${operator} ${b})` };
    case "*":
    case "/":
    case "%":
    case "&":
    case "|":
    case "<<":
    case ">>":
      return { sql: `(${a} ${operator} ${b})`, type: "number" };
    case "^":
      return { sql: `xor(${a}, ${b})`, type: "number" };
    case "div":
      // Decimals divide as doubles, and 0.3 / 0.1 is just under 3.
      return { sql: `CAST((${a} - ${a} % ${b}) / ${b} AS BIGINT)`, type: "number" };
    case "||":
      return { sql: `(${asText(left)} || ${asText(right)})`, type: "text" };
    case "->":
    case "->>":
      return { sql: `(${left.sql} ${operator} ${right.sql})` };
    case "collate":
      return collate(operation);
    default:
      return { sql: condition(operation), type: "boolean" };
  }
}

function condition(operation: Operation): string {
  const { operator, left, right, third } = operation;
  const [a, b] = [left.sql, right.sql];
  const plain = (spelling: string) => `(${a} ${spelling} ${b})`;
  const negated = operator.startsWith("not ");
  const maybeNot = (sql: string) => (negated ? `(NOT ${sql})` : sql);

  switch (negated ? operator.slice("not ".length) : operator) {
    case "is":
    case "<=>":
      return plain(operator === "is" && /^(NULL|TRUE|FALSE)$/.test(b) ? "IS" : "IS NOT DISTINCT FROM");
    case "is not":
      return plain(/^(NULL|TRUE|FALSE)$/.test(b) ? "IS NOT" : "IS DISTINCT FROM");
    case "in":
      return right.length === 0 ? maybeNot("FALSE") : plain(operator.toUpperCase());
    case "between":
      return plain(`${operator.toUpperCase()} ${third?.sql} AND`);
    case "like":
      return maybeNot(like(operation));
    case "glob":
      return maybeNot(glob(operation));
    case "regexp":
      return maybeNot(`regexp_matches(${asText(left)}, ${b})`);
    case "xor":
      return `((NOT ${a}) <> (NOT ${b}))`;
    default:
      return plain(operator.toUpperCase());
  }
}

/** SQL Server joins text with `+`, and adds if either side is a number. */
function plus(left: Value, right: Value): Value {
  const types = [left.type, right.type];
  if (types.includes("number")) return { sql: `(${left.sql} + ${right.sql})`, type: "number" };
  if (!types.includes("text") && !types.includes("likely text")) return { sql: `(${left.sql} + ${right.sql})` };
  // `||` would turn a numeric column into text. rtrim with nothing to trim makes that an error.
  const strictly = ({ sql, type }: Value) => (type === "text" ? sql : `rtrim(${sql}, '')`);
  return { sql: `(${strictly(left)} || ${strictly(right)})`, type: "text" };
}

function collate({ left, right, refuse }: Operation): Value {
  if (/"(binary|\w+_bin2?)"$/i.test(right.sql)) return left;
  if (/"nocase"$/i.test(right.sql)) return { sql: `(${left.sql} COLLATE NOCASE)`, type: "text" };
  throw refuse("only binary collations and NOCASE are supported; to ignore case, compare lower(...)");
}

// LIKE and GLOB. Our LIKE has no sets in brackets and our GLOB reads bytes, so such patterns become regular expressions.

interface Syntax {
  readonly anyText: string;
  readonly anyCharacter: string;
  /** Matches a set at the start of the text: its `^`, and its members. */
  readonly set: RegExp;
}

const TSQL_LIKE: Syntax = { anyText: "%", anyCharacter: "_", set: /^\[(\^|(?!\^))([^\]]+)\]/ };
const SQLITE_GLOB: Syntax = { anyText: "*", anyCharacter: "?", set: /^\[(\^|(?!\^))(.[^\]]*)\]/s };

function like(operation: Operation): string {
  const { dialect, left, right, third, refuse } = operation;
  if (dialect === "mssql" && right.text?.includes("[")) {
    if (third && third.text === undefined) throw refuse("the ESCAPE of a pattern with [ has to be a string");
    return matches(operation, right.text, TSQL_LIKE);
  }
  const pattern = dialect === "mssql" && right.text === undefined ? without(right, "LIKE", ["["]) : right.sql;
  // Only in MySQL is a backslash the escape character by default, as it is in ours.
  const escaper = third?.sql ?? (dialect === "mysql" ? undefined : "''");
  return `(${asText(left)} LIKE ${pattern}${escaper ? ` ESCAPE ${escaper}` : ""})`;
}

function glob(operation: Operation): string {
  const { left, right } = operation;
  if (right.text !== undefined) return matches(operation, right.text, SQLITE_GLOB);
  return `(${asText(left)} GLOB ${without(right, "GLOB", ["[", "?", "\\"])})`;
}

/** A pattern that is known only when the query runs, which then fails if it holds one of `marks`. */
function without({ sql }: Value, operator: string, marks: readonly string[]): string {
  const found = marks.map((mark) => `strpos(${sql}, '${mark}') > 0`).join(" OR ");
  const reason = `a ${operator} pattern with ${marks.join(" or ")} is translated only as a string literal`;
  return `(CASE WHEN ${found} THEN error('${reason}') ELSE ${sql} END)`;
}

function matches({ left, third, refuse }: Operation, pattern: string, syntax: Syntax): string {
  const literal = (char: string) => `\\x{${char.codePointAt(0)?.toString(16)}}`;
  let regexp = "(?s)";
  for (let rest = pattern; rest !== ""; ) {
    const [char = "", next = ""] = rest;
    let read = char;
    if (char === third?.text && next) {
      regexp += literal(next);
      read += next;
    } else if (char === "[") {
      const [set, not, members] = syntax.set.exec(rest) ?? [];
      if (!set || !members) throw refuse("a [ in a pattern needs characters and a ]; write [[] for the bracket itself");
      const spelled = members.replace(/(.)-(.)|./gsu, (one, low, high) =>
        low ? `${literal(low)}-${literal(high)}` : literal(one),
      );
      regexp += `[${not}${spelled}]`;
      read = set;
    } else regexp += char === syntax.anyText ? ".*" : char === syntax.anyCharacter ? "." : literal(char);
    rest = rest.slice(read.length);
  }
  return `regexp_full_match(${asText(left)}, ${quoteText(regexp)})`;
}
