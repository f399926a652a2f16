import { createToken, createTokenInstance, type IToken, Lexer, type TokenType } from "chevrotain";
import { queryErrorAt } from "../../protocol/errors.js";
import { checkTokenCount } from "../../sql/size.js";
import { type Token, tokenize, unquote } from "../../sql/tokens.js";

const token = (name: string, label: string, ...categories: TokenType[]) =>
  createToken({ name, label, pattern: Lexer.NA, categories });

export const Any = token("Any", "a query");
/** Whatever can stand between brackets without opening or closing any. */
export const Inner = token("Inner", "a value", Any);
/** Any `Inner` token but a comma. */
export const Plain = token("Plain", "a value", Inner);
export const Name = token("Name", "a name", Plain);
export const Text = token("Text", "a text in single quotes", Plain);
export const Numeral = token("Numeral", "a number", Plain);
export const Opening = token("Opening", "a bracket", Any);
export const Closing = token("Closing", "a closing bracket", Any);

const LITERALS = new Map<string, TokenType>();

function literal(text: string, category: TokenType): TokenType {
  const type = token(`Spelled${LITERALS.size}`, /^\w/.test(text) ? text : `"${text}"`, category);
  LITERALS.set(text, type);
  return type;
}

/** A keyword can be a name too. */
const keyword = (text: string) => literal(text, Name);
const reserved = (text: string) => literal(text, Plain);

export const [Open, OpenSquare] = [literal("(", Opening), literal("[", Opening), literal("{", Opening)];
export const [Close, CloseSquare] = [literal(")", Closing), literal("]", Closing), literal("}", Closing)];
export const Comma = literal(",", Inner);
export const [Dot, Equals, Minus] = [reserved("."), reserved("="), reserved("-")];
export const [Create, Drop, Insert, Into] = [keyword("CREATE"), keyword("DROP"), keyword("INSERT"), keyword("INTO")];
export const [Source, Stream, Sink] = [keyword("SOURCE"), keyword("STREAM"), keyword("SINK")];
export const [If, Exists, Key, With] = [keyword("IF"), keyword("EXISTS"), keyword("KEY"), keyword("WITH")];
export const [Watermark, Interval, Values] = [keyword("WATERMARK"), keyword("INTERVAL"), keyword("VALUES")];
export const [As, For, From, Select] = [reserved("AS"), reserved("FOR"), reserved("FROM"), reserved("SELECT")];
export const [Not, Null, Primary] = [reserved("NOT"), reserved("NULL"), reserved("PRIMARY")];
export const [True, False] = [reserved("TRUE"), reserved("FALSE")];
// Reserved so that a constraint which sources do not have is not read as a part of a column's type.
for (const word of ["DEFAULT", "UNIQUE", "CHECK", "REFERENCES"]) reserved(word);

export const TOKENS = [Any, Inner, Plain, Name, Text, Numeral, Opening, Closing, ...LITERALS.values()];

const MAX_NESTING = 200;

function typeOf({ kind, text }: Token): TokenType {
  if (kind === "word") return LITERALS.get(text.toUpperCase()) ?? Name;
  if (kind === "symbol") return LITERALS.get(text) ?? Plain;
  if (kind === "string") return text.startsWith("'") ? Text : Plain;
  return kind === "name" ? Name : kind === "number" ? Numeral : Plain;
}

/** The tokens of one statement, split as a query's are, so that quotes and comments mean the same in both. */
export function tokensOf(text: string): IToken[] {
  const tokens = tokenize(text, (count, position) => checkTokenCount(count, text, position));
  while (tokens.at(-1)?.text === ";") tokens.pop();
  let depth = 0;
  return tokens.map((token) => {
    const { text: image, start, end } = token;
    const type = typeOf(token);
    const quote = /^['"]/.exec(image)?.[0];
    if (image === ";") throw queryErrorAt(text, start, "one statement is run at a time, and a second starts here");
    if (quote && image.split(quote).length % 2 === 0) throw queryErrorAt(text, start, "this quote is never closed");
    depth += type.CATEGORIES?.[0] === Opening ? 1 : type.CATEGORIES?.[0] === Closing ? -1 : 0;
    if (depth > MAX_NESTING) throw queryErrorAt(text, start, `brackets nest more than ${MAX_NESTING} deep`);
    return createTokenInstance(type, image, start, end, 0, 0, 0, 0);
  });
}

/** A name or a text without its quotes. */
export const unquoted = ({ image }: IToken) => (/^['"]/.test(image) ? unquote(image) : image);
