import { mayReadClock } from "../duckdb/clock.js";

export interface Token {
  /** A `word` is a keyword or a bare name; a `name` is in double quotes. Comments and spaces are not tokens. */
  readonly kind: "word" | "name" | "string" | "number" | "parameter" | "symbol";
  readonly text: string;
  readonly start: number;
  readonly end: number;
}

const WORD = /[A-Za-z_\u0080-\uffff][\w$\u0080-\uffff]*/y;
const NUMBER = /(?:\d[\d_]*\.?[\d_]*|\.\d[\d_]*)(?:[eE][+-]?\d+)?/y;
const SPACE = /\s+|--[^\n\r]*/y;
const DOLLAR_QUOTE = /\$(?:[A-Za-z_\u0080-\uffff][\w\u0080-\uffff]*)?\$/y;
const MARKED_PARAMETER = /\?\d*|\$[\w\u0080-\uffff]+/y;
/** What follows jsonb's `?`, `?|` and `?&`. Where an operand has just ended, a `?` before this is no parameter. */
const BEFORE_KEY = /[|&](?![|&])|\s*(?!(?:as|from)\b)(?:['"(?$A-Za-z_\u0080-\uffff]|:\w)/iy;

/** The keywords that an expression can follow. After any other word, a colon belongs to a slice, a field or an alias. */
const BEFORE_EXPRESSION = new Set(
  `select distinct all any some where having qualify on and or not is from in like ilike glob to escape between case
   when then else by limit offset first next rows range groups interval zone for both leading trailing placing
   symmetric asymmetric if sample tablesample`.split(/\s+/),
);

/**
 * Splits our SQL as DuckDB does, and also finds `:name` parameters. It never fails: a quote or a comment that is left
 * open runs to the end, for the parser to report. `check` is called at each token, and may throw.
 */
export function tokenize(text: string, check?: (count: number, position: number) => void): Token[] {
  const tokens: Token[] = [];
  const brackets: string[] = [];
  let at = 0;
  const match = (pattern: RegExp, from = at) => {
    pattern.lastIndex = from;
    return pattern.exec(text)?.[0];
  };
  const take = (kind: Token["kind"], end: number) => {
    tokens.push({ kind, text: text.slice(at, end), start: at, end });
    check?.(tokens.length, at);
    at = end;
  };

  while (at < text.length) {
    const char = text.charAt(at);
    const space = match(SPACE);
    const tag = char === "$" ? match(DOLLAR_QUOTE) : undefined;
    if (space) at += space.length;
    else if (text.startsWith("/*", at)) at = endOfComment(text, at) ?? text.length;
    else if (char === "'") take("string", endOfQuote(text, at, false));
    else if (char === '"') take("name", endOfQuote(text, at, false));
    else if (/[eE]/.test(char) && text[at + 1] === "'") take("string", endOfQuote(text, at + 1, true));
    else if (tag) {
      const close = text.indexOf(tag, at + tag.length);
      take("string", close < 0 ? text.length : close + tag.length);
    } else if (text.startsWith("::", at) || text.startsWith(":=", at)) take("symbol", at + 2);
    else {
      const named = char === ":" && startsOperand(tokens, at, brackets) ? match(WORD, at + 1) : undefined;
      const isOperator = char === "?" && endsOperand(tokens.at(-1)) && match(BEFORE_KEY, at + 1) !== undefined;
      const parameter = named ? `:${named}` : isOperator ? undefined : match(MARKED_PARAMETER);
      const word = match(WORD);
      const number = match(NUMBER);
      if ("([{".includes(char)) brackets.push(char);
      if (")]}".includes(char)) brackets.pop();
      const kind = parameter ? "parameter" : word ? "word" : number ? "number" : "symbol";
      take(kind, at + (parameter ?? word ?? number ?? char).length);
    }
  }
  return tokens;
}

export function isKeyword(token: Token | undefined, ...keywords: string[]): boolean {
  return token?.kind === "word" && keywords.includes(token.text.toLowerCase());
}

/** Whether an operand can start at `at`, which tells `a = :b` from `l[a:b]`, `l[:b]` and `{'a':b}`. */
function startsOperand(tokens: readonly Token[], at: number, brackets: readonly string[]): boolean {
  const previous = tokens.at(-1);
  if (previous?.text === "[") return !endsOperand(tokens.at(-2)) || isKeyword(tokens.at(-2), "array");
  const touchesInBrackets = previous?.kind === "word" && previous.end === at && /[[{]/.test(brackets.at(-1) ?? "");
  return !endsOperand(previous) && !touchesInBrackets;
}

function endsOperand(token: Token | undefined): boolean {
  if (!token) return false;
  if (token.kind === "symbol") return ")]}".includes(token.text);
  return token.kind !== "word" || !BEFORE_EXPRESSION.has(token.text.toLowerCase());
}

function endOfQuote(text: string, open: number, backslashes: boolean): number {
  const quote = text[open];
  for (let at = open + 1; at < text.length; at++) {
    if (backslashes && text[at] === "\\") at++;
    else if (text[at] === quote && text[++at] !== quote) return at;
  }
  return text.length;
}

/** Block comments nest. Undefined if this one is never closed. */
export function endOfComment(text: string, open: number): number | undefined {
  const marks = /\/\*|\*\//g;
  marks.lastIndex = open;
  let depth = 0;
  for (let mark = marks.exec(text); mark; mark = marks.exec(text)) {
    depth += mark[0] === "/*" ? 1 : -1;
    if (depth === 0) return marks.lastIndex;
  }
  return undefined;
}

const CLOCK_KEYWORD = /^(current_(date|time|timestamp)|localtime|localtimestamp)$/i;

/**
 * Whether the query reads the clock. A plan cannot tell, since it holds the time as a constant. A column such as
 * `current_balance` does not count.
 */
export function readsClock(tokens: readonly Token[]): boolean {
  return tokens.some(({ kind, text }, at) => {
    if (kind !== "word" && kind !== "name") return false;
    const name = text.replaceAll('"', "");
    return CLOCK_KEYWORD.test(name) || (tokens[at + 1]?.text === "(" && (mayReadClock(name) || /^age$/i.test(name)));
  });
}

/** The inside of a quoted text, in which the closing mark is doubled. */
export function unquote(text: string): string {
  const close = text.slice(-1);
  return text.slice(1, -1).replaceAll(close + close, close);
}
