// Translates PostgreSQL's regular expressions to RE2's. That is done in SQL, since a pattern may be a parameter or a
// column. DuckDB folds the translation of a constant, and compiles the result once.
import { quoteText } from "../quote.js";

const raw = String.raw;

const LETTER = raw`\pL\p{Nl}`;
const WORD = raw`${LETTER}\p{Nd}_`;
const BLANK = raw`\t \x{1680}\x{2000}-\x{2006}\x{2008}-\x{200a}\x{205f}\x{3000}`;
const SPACE = raw`${BLANK}\n-\r\x{2028}\x{2029}`;
const VISIBLE = raw`\pL\pM\pN\pP\pS\p{Cf}\p{Co}\x{a0}\x{2007}\x{202f}`;

/** What each class stands for between brackets. RE2's own classes know only ASCII. */
const MEMBERS: Readonly<Record<string, string>> = {
  "\\w": WORD,
  "\\W": raw`\pM\p{No}\p{Pd}\p{Ps}\p{Pe}\p{Pi}\p{Pf}\p{Po}\pS\pZ\pC\x{203f}\x{2040}`,
  "\\s": SPACE,
  "\\S": raw`${VISIBLE}\x00-\x08\x0e-\x1f\x7f-\x9f`,
  "\\b": raw`\x08`,
  "\\B": raw`\\`,
  "\\e": raw`\x1b`,
  "[:alpha:]": LETTER,
  "[:alnum:]": raw`${LETTER}\p{Nd}`,
  "[:word:]": WORD,
  "[:upper:]": raw`\p{Lu}\p{Lt}`,
  "[:lower:]": raw`\p{Ll}`,
  "[:space:]": SPACE,
  "[:blank:]": BLANK,
  "[:punct:]": raw`\pP\pS\p{No}\x{a0}`,
  "[:graph:]": VISIBLE,
  "[:print:]": raw`${VISIBLE}\p{Zs}`,
  "[:cntrl:]": raw`\p{Cc}\x{2028}\x{2029}`,
};

/** The pieces that match no character. Those for words hold in text that `padded` has spread out. */
const CONSTRAINTS: Readonly<Record<string, string>> = {
  "\\A": raw`\A`,
  "\\Z": raw`\z`,
  "\\z": raw`\z`,
  "\\y": raw`\b`,
  "\\Y": raw`\B`,
  "\\m": raw`\b(?m:^)`,
  "\\M": raw`\b(?m:$)`,
  "[[:<:]]": raw`\b(?m:^)`,
  "[[:>:]]": raw`\b(?m:$)`,
};

const ESCAPE = raw`\\(?:u[[:xdigit:]]{4}|U[[:xdigit:]]{8}|x[[:xdigit:]]+|[xpP]\{[^}]*\}|[pPc].|0[0-7]{0,2}|[0-7]{3}|.)`;
const CLASS = raw`\[:[a-z<>]+:\]`;
const bracket = (escaped: string) => raw`\[\^?\]?(?:${CLASS}|${escaped}|[^\]])*\]`;
const OPERATOR = raw`\(\?#[^)]*\)|\(\?P?<\w+>|\(\?[a-z]*[:)]|\{\d+(?:,\d*)?\}|[()|*+?^$]`;
const PIECE = `(?s)${bracket(raw`\\.`)}|${ESCAPE}|${OPERATOR}|.`;

const OUTSIDE_BRACKETS = raw`(?s)^(?:${bracket(raw`\\.`)}|\\.|[^\\[])*`;
const WORD_CONSTRAINT = raw`${OUTSIDE_BRACKETS}\\[yYmM]|\[\[:[<>]:\]\]`;
const UNSUPPORTED = raw`${OUTSIDE_BRACKETS}(?:\\[1-9][0-7]?(?:$|[^0-7])|\(\?(?:<?[=!]|[cis]*[bemnpqtwx][a-z]*\)))|^\*\*\*|\[[.=].[.=]\]`;
const REFUSAL =
  "a regular expression cannot have back-references, lookahead, lookbehind, collating elements, " +
  "or other options than (?i), (?c) and (?s): ";

const has = (pattern: string, what: string) => `system.main.regexp_matches(${pattern}, ${quoteText(what)})`;
const pieces = (text: string, by: string) => `system.main.regexp_extract_all(${text}, ${by})`;
const joined = (list: string) => `coalesce(list_aggregate(${list}, 'string_agg', ''), '')`;
const lookUp = (piece: string, table: Readonly<Record<string, string>>) =>
  Object.entries(table)
    .map(([from, to]) => `WHEN ${piece} = ${quoteText(from)} THEN ${quoteText(to)}`)
    .join(" ");

const member = raw`CASE ${lookUp("m", MEMBERS)}
  WHEN ${has("m", raw`^\\[uUx][[:xdigit:]]+$`)} THEN '\x{' || m[3:] || '}'
  WHEN starts_with(m, '\c') THEN printf('\x%02x', ascii(m[3:]) % 32) ELSE m END`;

const character = raw`CASE WHEN piece[1] IN ('[', '\') THEN ${joined(raw`list_transform(
  ${pieces(raw`CASE WHEN piece[1] = '\' THEN '[' || piece || ']' ELSE piece END`, quoteText(`(?s)${CLASS}|${ESCAPE}|.`))},
  lambda m: ${member})`)} ELSE piece END`;

/**
 * RE2's `\b` knows only ASCII, and no direction. So each character is put between two others: `w` for one of a word,
 * and line breaks for the rest. The pattern then takes three characters at a time.
 */
const padded = (text: string) => raw`system.main.regexp_replace(system.main.regexp_replace(${text},
  '(?s)(.)', chr(10) || '\1' || chr(10), 'g'), '\n([${WORD}])\n', 'w\1w', 'g')`;

export const REGEX_MACROS: Readonly<Record<string, string>> = {
  pg_regex_pieces: `(pattern, before, after) AS ${joined(`list_transform(${pieces("pattern", quoteText(PIECE))}, lambda piece:
    CASE ${lookUp("piece", CONSTRAINTS)} WHEN starts_with(piece, '(?#') THEN ''
    WHEN ${has("piece", raw`^\(\?[a-z]+\)$`)} THEN replace(piece, 'c', '-i')
    WHEN ${has("piece", `^(?:${OPERATOR})$`)} THEN piece ELSE before || ${character} || after END)`)}`,
  pg_regex_matches: `(subject, pattern, flags) AS CASE
    WHEN ${has("pattern", UNSUPPORTED)} THEN error(${quoteText(REFUSAL)} || pattern)
    WHEN ${has("pattern", WORD_CONSTRAINT)} THEN system.main.regexp_matches(${padded("subject")},
      CASE WHEN ${has("pattern", UNSUPPORTED)} THEN '' ELSE '(?s' || flags || ')^(?:...)*(?:' || pg_regex_pieces(pattern, '(?:.', '.)') || ')' END)
    WHEN pattern IS NOT NULL THEN system.main.regexp_matches(subject,
      CASE WHEN ${has("pattern", UNSUPPORTED)} THEN '' ELSE '(?s' || flags || ')' || pg_regex_pieces(pattern, '', '') END) END`,
  // As in PostgreSQL, an escaped letter keeps its meaning in a regular expression, and a last escape is dropped.
  pg_similar_regex: raw`(pattern, escaper) AS CASE WHEN pattern IS NOT NULL AND escaper IS NOT NULL THEN '^(?:' || ${joined(raw`list_transform(
    ${pieces("pattern", `replace(${quoteText(`(?s)E.?|${bracket("E.")}|.`)}, 'E', CASE WHEN escaper = '' THEN '$a' ELSE regexp_escape(escaper) END)`)},
    lambda part: CASE WHEN part[1] = escaper THEN CASE WHEN part[2:] IN ('', '"') THEN '' ELSE '\' || part[2:] END
      WHEN part[1] = '[' THEN CASE WHEN escaper = '\' THEN part ELSE replace(replace(part, '\', '\\'), escaper, '\') END
      WHEN part = '%' THEN '.*' WHEN part = '_' THEN '.' WHEN part = '(' THEN '(?:'
      WHEN part IN ('\', '.', '^', '$') THEN '\' || part ELSE part END)`)} || ')$' END`,
};
