import { createToken, type IToken, Lexer, type TokenType } from "chevrotain";
import { CompileError, MAX_NESTING, MAX_TEXT_LENGTH, MAX_TOKENS, tooLarge } from "./syntax.js";

/** Any word can name a variable. Only these can name a relation too. */
export const RelationName = createToken({ name: "RelationName", label: "a relation", pattern: Lexer.NA });
export const VariableName = createToken({ name: "VariableName", label: "a variable", pattern: Lexer.NA });

const Word = createToken({
  name: "Word",
  pattern: /(?:[^\s()";\\]|\\[\s\S])+/,
  line_breaks: true,
  categories: [RelationName, VariableName],
});

const word = (name: string, label: string, pattern: RegExp, ...categories: TokenType[]) =>
  createToken({ name, label, pattern, longer_alt: Word, categories });
const keyword = (name: string, spellings: string, ...categories: TokenType[]) =>
  word(name, name, new RegExp(`(?:ap5::)?(?:${spellings})`, "i"), VariableName, ...categories);

export const Open = createToken({ name: "Open", label: '"("', pattern: "(" });
export const Close = createToken({ name: "Close", label: '")"', pattern: ")" });
export const Text = createToken({ name: "Text", pattern: /"[^"\\]*(?:\\[\s\S][^"\\]*)*"/, line_breaks: true });
export const Numeral = word("Numeral", "a number", /[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?/i);
export const Wildcard = word("Wildcard", "$", /\$/);
export const SuchThat = word("SuchThat", "s.t.", /(?:ap5::)?s\.t\./i);
export const Junction = keyword("Junction", "and|or");
export const Not = keyword("Not", "not");
export const Binary = keyword("Binary", "implies|n?equiv|xor");
export const TwoState = keyword("TwoState", "previously|start");
export const Truth = keyword("Truth", "true|false");
export const Quantifier = keyword("Quantifier", "exists|all|e|a", RelationName);

const Blank = createToken({ name: "Blank", pattern: /\s+|;[^\n\r]*/, group: Lexer.SKIPPED, line_breaks: true });

export const TOKENS = [
  ...[Blank, Open, Close, Text, Numeral, Wildcard, SuchThat],
  ...[Junction, Not, Binary, TwoState, Truth, Quantifier, Word, RelationName, VariableName],
];

const lexer = new Lexer(TOKENS, { positionTracking: "onlyOffset", recoveryEnabled: false });

/** The tokens of a text whose parentheses match, and are shallow enough for recursion over them. */
export function tokenize(text: string, maxDepth = MAX_NESTING): IToken[] {
  if (text.length > MAX_TEXT_LENGTH) throw tooLarge(`it has more than ${MAX_TEXT_LENGTH} characters`);
  const { tokens, errors } = lexer.tokenize(text);
  const at = errors[0]?.offset;
  if (at !== undefined) {
    throw new CompileError(at, text[at] === '"' ? "this string is never closed" : "nothing follows this backslash");
  }
  if (tokens.length === 0) throw new CompileError(0, "the query is empty");
  if (tokens.length > MAX_TOKENS) throw tooLarge(`it has more than ${MAX_TOKENS} tokens`);

  const open: number[] = [];
  for (const { tokenType, startOffset } of tokens) {
    if (tokenType === Open && open.push(startOffset) > maxDepth) {
      throw tooLarge(`it nests more than ${maxDepth} deep (max-fol-depth)`, startOffset);
    }
    if (tokenType === Close && open.pop() === undefined) throw new CompileError(startOffset, 'this ")" closes nothing');
  }
  const unclosed = open.at(-1);
  if (unclosed !== undefined) throw new CompileError(unclosed, 'this "(" is never closed');
  return tokens;
}
