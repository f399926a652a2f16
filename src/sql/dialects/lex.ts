import { findParameters } from "../parameters.js";
import { checkTokenCount } from "../size.js";
import { endOfComment, unquote } from "../tokens.js";
import type { ForeignDialect, Lexeme, Source } from "./source.js";

type Rule = readonly [
  pattern: RegExp,
  read: (text: string) => readonly [Lexeme["kind"] | "refused", string] | undefined,
];

const MYSQL_ESCAPES: Readonly<Record<string, string>> = {
  0: "\0",
  b: "\b",
  n: "\n",
  r: "\r",
  t: "\t",
  Z: "\x1a",
  "%": "\\%",
  _: "\\_",
};

function unescapeMysql(text: string): string {
  const pattern = text.endsWith("'") ? /\\(.)|''/gs : /\\(.)|""/gs;
  return text
    .slice(text.search(/['"]/) + 1, -1)
    .replace(pattern, (both, char?: string) => (char ? (MYSQL_ESCAPES[char] ?? char) : both.charAt(0)));
}

const skip = (pattern: RegExp): Rule => [pattern, () => undefined];
const refused = (pattern: RegExp, reason: string): Rule => [pattern, () => ["refused", reason]];
const quotedName = (pattern: RegExp): Rule => [pattern, (text) => ["name", unquote(text)]];

const BACKTICKS = quotedName(/`[^`]*(?:``[^`]*)*`/y);
const DOUBLE_QUOTES = quotedName(/"[^"]*(?:""[^"]*)*"/y);
const BLOB: Rule = [/x'(?:[\da-f]{2})*'/iy, (text) => ["blob", text.slice(2, -1)]];
const BLOCK_COMMENT = skip(/\/\*.*?\*\//sy);
const LINE_COMMENT = skip(/--[^\n]*/y);

const OWN_RULES: Readonly<Record<ForeignDialect, readonly Rule[]>> = {
  mysql: [
    refused(/\/\*M?!/y, "a /*! comment holds code for some versions only; write the code without it"),
    BLOCK_COMMENT,
    skip(/(?:#|--(?=\s|$))[^\n]*/y),
    [/(?:n|_utf8(?:mb[34])?)?'[^'\\]*(?:(?:\\.|'')[^'\\]*)*'/isy, (text) => ["string", unescapeMysql(text)]],
    [/"[^"\\]*(?:(?:\\.|"")[^"\\]*)*"/sy, (text) => ["string", unescapeMysql(text)]],
    BACKTICKS,
    refused(/0x[\da-f]|0b[01]|[xb]'/iy, "a hex or bit literal is a number or a string by its place; write it as one"),
    refused(/_\w+'/y, "only UTF-8 strings can be written"),
    refused(/@/y, "there are no variables; use a parameter such as :name"),
  ],
  sqlite: [
    BLOCK_COMMENT,
    LINE_COMMENT,
    [/'[^']*(?:''[^']*)*'/y, (text) => ["string", unquote(text)]],
    BLOB,
    [/0x[\da-f]{1,16}\b/iy, (text) => ["number", String(BigInt.asIntN(64, BigInt(text)))]],
    BACKTICKS,
    DOUBLE_QUOTES,
    [/\[[^\]]*\]/y, (text) => ["name", text.slice(1, -1)]],
    [/[@$][\w\u0080-\uffff]+/y, (text) => ["parameter", text]],
  ],
  mssql: [
    LINE_COMMENT,
    [/n?'[^']*(?:''[^']*)*'/iy, (text) => ["string", unquote(text.replace(/^n/i, ""))]],
    [/0x(?:[\da-f]{2})*\b/iy, (text) => ["blob", text.slice(2)]],
    DOUBLE_QUOTES,
    quotedName(/\[[^\]]*(?:\]\][^\]]*)*\]/y),
    refused(/@@/y, "there are no system variables"),
    [/@[A-Za-z_\u0080-\uffff][\w\u0080-\uffff]*/y, (text) => ["parameter", text]],
  ],
};

const COMMON_RULES: readonly Rule[] = [
  skip(/\s+/y),
  [/\?\d*|:[A-Za-z_\u0080-\uffff][\w\u0080-\uffff]*/y, (text) => ["parameter", text]],
  [/[A-Za-z_\u0080-\uffff][\w$\u0080-\uffff]*/y, (text) => ["word", text]],
  [
    /(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?\w*/iy,
    (text) =>
      Number.isNaN(Number(text)) || /[xob]/i.test(text) ? ["refused", `${text} is not a number`] : ["number", text],
  ],
  refused(/['"`[]|\/\*/y, "a quote or a comment is never closed, or is not of this dialect"),
  [/<=>|->>|->|<<|>>|<=|>=|<>|!=|!<|!>|==|\|\||&&|./sy, (text) => ["symbol", text]],
];

/** Splits the text by its dialect's rules. Each parameter gets its number here, before anything can be reordered. */
export function lex(source: Source): { lexemes: Lexeme[]; namedParameters: readonly string[] } {
  const { text, dialect } = source;
  if (text.includes("\0")) throw source.refuse({ start: text.indexOf("\0") }, "a query cannot hold a zero byte");
  const rules = [...OWN_RULES[dialect], ...COMMON_RULES];
  const lexemes: Lexeme[] = [];
  for (let start = 0; start < text.length; ) {
    if (dialect === "mssql" && text.startsWith("/*", start)) {
      const end = endOfComment(text, start);
      if (end === undefined) throw source.refuse({ start }, "a comment is never closed");
      start = end;
      continue;
    }
    for (const [pattern, read] of rules) {
      pattern.lastIndex = start;
      const [match] = pattern.exec(text) ?? [];
      if (!match) continue;
      const [kind, value = ""] = read(match) ?? [];
      if (kind === "refused") throw source.refuse({ start }, value);
      if (kind) lexemes.push({ kind, value, start, end: start + match.length });
      checkTokenCount(lexemes.length, text, start);
      start += match.length;
      break;
    }
  }

  const found = lexemes
    .filter(({ kind }) => kind === "parameter")
    .map((one) => ({ ...one, kind: "parameter" as const, text: one.value }));
  const { named, names, uses } = findParameters(text, found);
  const spelled = names.map((name) => (named ? `$${name.slice(1)}` : name));
  const byStart = new Map([...uses].map(([token, index]) => [token.start, spelled[index]]));
  return {
    lexemes: lexemes.map((one) => ({ ...one, value: byStart.get(one.start) ?? one.value })),
    namedParameters: named ? spelled : [],
  };
}
