import { EmbeddedActionsParser, EOF, type IParserErrorMessageProvider, type IToken, tokenLabel } from "chevrotain";
import { CompileError, type FolQuery, type Name, type Term, type Wff } from "./syntax.js";
import * as t from "./tokens.js";

const SHAPE = "a query is ((variables) s.t. formula), or a relation's name";

function unexpected(expected: string, token: IToken | undefined): string {
  const found = !token || token.tokenType === EOF ? "the end" : token.image.slice(0, 40);
  return `syntax error: expected ${expected}, but found ${/^[()]$/.test(found) ? `"${found}"` : found}`;
}

/** What is wanted where a rule finds something other than its ")". */
const BEFORE_CLOSE: Readonly<Record<string, string>> = {
  variables: 'a variable or ")"',
  atom: 'a variable, a number, a string, $ or ")"',
  junction: 'a formula or ")"',
};

const messages: IParserErrorMessageProvider = {
  buildMismatchTokenMessage({ expected, actual, ruleName }) {
    const wanted = (expected === t.Close && BEFORE_CLOSE[ruleName]) || tokenLabel(expected);
    if (expected === t.Close && actual.tokenType === t.Open && (ruleName === "query" || ruleName === "last")) {
      return `${unexpected(wanted, actual)}; to put several formulas here, write (AND formula ...)`;
    }
    const inHead = ruleName === "query" || expected === t.Open;
    return unexpected(wanted, actual) + (inHead ? `; ${SHAPE}` : "");
  },
  buildNotAllInputParsedMessage: ({ firstRedundant }) => `${unexpected("the end", firstRedundant)}; ${SHAPE}`,
  buildNoViableAltMessage: ({ customUserDescription = "", actual }) => unexpected(customUserDescription, actual[0]),
  buildEarlyExitMessage: ({ customUserDescription = "", actual }) => unexpected(customUserDescription, actual[0]),
};

const unescaped = (text: string) => text.replace(/\\([\s\S])/g, "$1");

function nameOf({ image, startOffset: at }: IToken): Name {
  const [, namespace, text = image] = /^([^:]+)::(.+)$/s.exec(image) ?? [];
  const escaped = text.includes("\\");
  return { kind: "name", namespace: namespace && unescaped(namespace), text: unescaped(text), escaped, at };
}

const keywordOf = (token: IToken) => nameOf(token).text.toLowerCase();

class Grammar extends EmbeddedActionsParser {
  constructor() {
    super(t.TOKENS, { errorMessageProvider: messages, maxLookahead: 2 });
    this.performSelfAnalysis();
  }

  readonly query = this.RULE("query", (): FolQuery => {
    const suchThat = (): FolQuery => {
      this.CONSUME(t.Open);
      const head = this.SUBRULE(this.variables);
      this.CONSUME(t.SuchThat);
      const body = this.SUBRULE(this.wff);
      this.CONSUME(t.Close);
      return { kind: "such-that", head, body };
    };
    const DEF = [{ ALT: suchThat }, { ALT: () => nameOf(this.CONSUME(t.VariableName)) }];
    return this.OR({ DEF, ERR_MSG: '"(" or a relation' });
  });

  readonly variables = this.RULE("variables", (): Name[] => {
    const names: Name[] = [];
    this.CONSUME(t.Open);
    this.MANY(() => names.push(nameOf(this.CONSUME(t.VariableName))));
    this.CONSUME(t.Close);
    return names;
  });

  readonly wff = this.RULE("wff", (): Wff => {
    const truth = (): Wff => ({ kind: keywordOf(this.CONSUME(t.Truth)) === "true" ? "and" : "or", parts: [] });
    const compound = (): Wff => {
      this.CONSUME(t.Open);
      // A quantifier's word names a relation unless a list follows it, so a table can be called `a` or `e`.
      const rules = [this.junction, this.negation, this.binary, this.twoState, this.quantified, this.atom];
      const DEF = rules.map((rule, at) => ({ ALT: () => this.subrule(at, rule) }));
      return this.OR2({ DEF, ERR_MSG: "a relation, a connective or a quantifier" });
    };
    return this.OR({ DEF: [{ ALT: truth }, { ALT: compound }], ERR_MSG: "a formula" });
  });

  readonly junction = this.RULE("junction", (): Wff => {
    const kind = keywordOf(this.CONSUME(t.Junction)) === "and" ? "and" : "or";
    const parts: Wff[] = [];
    this.MANY(() => parts.push(this.SUBRULE(this.wff)));
    this.CONSUME(t.Close);
    return { kind, parts };
  });

  readonly negation = this.RULE("negation", (): Wff => {
    this.CONSUME(t.Not);
    return { kind: "not", body: this.SUBRULE(this.last) };
  });

  readonly binary = this.RULE("binary", (): Wff => {
    const word = keywordOf(this.CONSUME(t.Binary));
    const kind = word === "implies" || word === "equiv" ? word : "xor";
    return { kind, left: this.SUBRULE(this.wff), right: this.SUBRULE(this.last) };
  });

  readonly twoState = this.RULE("twoState", (): Wff => {
    const token = this.CONSUME(t.TwoState);
    const kind = keywordOf(token) === "start" ? "start" : "previously";
    return { kind, body: this.SUBRULE(this.last), at: token.startOffset };
  });

  readonly quantified = this.RULE("quantified", (): Wff => {
    const kind = keywordOf(this.CONSUME(t.Quantifier)).startsWith("e") ? "exists" : "all";
    return { kind, variables: this.SUBRULE(this.variables), body: this.SUBRULE(this.last) };
  });

  /** The formula that ends a list. */
  readonly last = this.RULE("last", (): Wff => {
    const body = this.SUBRULE(this.wff);
    this.CONSUME(t.Close);
    return body;
  });

  readonly atom = this.RULE("atom", (): Wff => {
    const relation = nameOf(this.CONSUME(t.RelationName));
    const terms: Term[] = [];
    this.MANY(() => terms.push(this.SUBRULE(this.term)));
    this.CONSUME(t.Close);
    return { kind: "atom", relation, terms };
  });

  readonly term = this.RULE("term", (): Term => {
    const number = ({ image, startOffset: at }: IToken): Term => ({ kind: "number", text: image, at });
    const string = ({ image, startOffset: at }: IToken): Term => ({
      kind: "string",
      text: unescaped(image.slice(1, -1)),
      at,
    });
    return this.OR<Term>([
      { ALT: () => nameOf(this.CONSUME(t.VariableName)) },
      { ALT: () => number(this.CONSUME(t.Numeral)) },
      { ALT: () => string(this.CONSUME(t.Text)) },
      { ALT: () => ({ kind: "wildcard", at: this.CONSUME(t.Wildcard).startOffset }) },
    ]);
  });
}

const grammar = new Grammar();

export function parse(text: string, maxDepth?: number): FolQuery {
  const tokens = t.tokenize(text, maxDepth);
  grammar.input = tokens;
  const query = grammar.query();
  const [error] = grammar.errors;
  grammar.input = [];
  if (!error) return query;
  const at = error.token.tokenType === EOF ? text.length : error.token.startOffset;
  // Without its list, a quantifier has been read as a relation.
  const open = tokens.findLastIndex((token) => token.tokenType === t.Open && token.startOffset < at);
  const word = error.context.ruleStack.at(-1) === "atom" ? tokens[open + 1] : undefined;
  const hint = word?.tokenType === t.Quantifier ? `; a quantifier is (${word.image} (variables) formula)` : "";
  throw new CompileError(at, error.message + hint);
}
