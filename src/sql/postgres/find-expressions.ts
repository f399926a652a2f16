import { firstFrom } from "../edits.js";
import { isKeyword, type Token } from "../tokens.js";
import {
  type Branches,
  type ColumnKey,
  type Expression,
  type Expressions,
  nameOf,
  type TypeName,
  ungrouped,
} from "./expressions.js";
import * as k from "./keywords.js";
import { readString } from "./literals.js";

// Finds the expressions among a query's tokens, grouped by PostgreSQL's precedence. DuckDB's own tree will not do: it
// groups `->` otherwise, lacks some operators, and does not say where an expression ends. Clauses are not parsed, and
// whatever is not understood is passed over, for DuckDB to read or refuse.

/** What is between two brackets. */
interface Sequence {
  /** The expressions before any ORDER BY. */
  readonly items: Expression[];
  /** The other tokens up to its ORDER, but for commas, with "" where two expressions meet. */
  readonly keywords: string[];
  readonly branches: (readonly Expression[])[];
}

const MAX_RECURSION = 100;

export function findExpressions(tokens: readonly Token[]): Expressions {
  return new Reader(tokens).read();
}

const listOf = ({ items, keywords }: Sequence) => (keywords.length === 0 ? items : undefined);

type Details = Partial<Omit<Expression, "kind" | "start" | "end">>;

class Reader implements Expressions {
  readonly all: Expression[] = [];
  readonly conditions = new Set<Expression>();
  readonly sortKeys = new Set<Expression>();
  readonly items: Expression[] = [];
  readonly unnamed: Expression[] = [];
  readonly aliases = new Map<string, Expression[]>();
  readonly setOperations: Branches[] = [];
  readonly columnKeys: ColumnKey[] = [];
  namesColumns = false;
  readonly #tokens: readonly Token[];
  /** For each open bracket, the token before it. */
  readonly #open: string[] = [];
  readonly #deferred: (() => void)[] = [];
  #at = 0;
  #select = 0;

  constructor(tokens: readonly Token[]) {
    this.#tokens = tokens;
  }

  read(): Expressions {
    for (; this.#at < this.#tokens.length; this.#at++) this.#sequence();
    for (const read of this.#deferred) read();
    if (this.#deferred.length > 0) this.all.sort((a, b) => a.end - b.end || b.start - a.start);
    for (const condition of this.conditions) {
      const connects = condition.kind === "operator" && (condition.name === "and" || condition.name === "or");
      if (connects || condition.kind === "group") for (const arg of condition.args) this.conditions.add(arg);
    }
    return this;
  }

  /** The token at a distance from the next one, in lower case if it is a word. */
  #peek(distance = 0): string {
    const token = this.#tokens[this.#at + distance];
    return token?.kind === "word" ? token.text.toLowerCase() : (token?.text ?? "");
  }

  #kind(distance = 0): Token["kind"] | undefined {
    return this.#tokens[this.#at + distance]?.kind;
  }

  #accept(...texts: string[]): boolean {
    const found = texts.every((text, at) => this.#peek(at) === text);
    if (found) this.#at += texts.length;
    return found;
  }

  get #start(): number {
    return this.#tokens[this.#at]?.start ?? this.#end;
  }

  get #end(): number {
    return this.#tokens[this.#at - 1]?.end ?? 0;
  }

  get #isClosed(): boolean {
    return ")]}".includes(this.#peek());
  }

  #add(kind: Expression["kind"], start: number, details: Details = {}): Expression {
    const expression = { kind, start, end: this.#end, name: "", args: [], at: start, select: this.#select, ...details };
    this.all.push(expression);
    return expression;
  }

  /** Reads up to a closing bracket. */
  #sequence(lambdaAt = -1): Sequence {
    const { items, keywords, branches }: Sequence = { items: [], keywords: [], branches: [] };
    const outer = this.#select;
    let [clause, startsItem, place, combines, isByName] = ["", true, 0, false, false];
    let selected: Expression[] = [];
    while (!this.#isClosed) {
      const before = this.#peek(-1);
      if (startsItem && place === lambdaAt && this.#skipLambdaHead()) keywords.push("->");
      const expression = this.#expression(0);
      if (expression) {
        if (clause !== "order") items.push(expression);
        if (clause !== "order" && !startsItem && !k.ARGUMENT_KEYWORDS.has(before)) keywords.push("");
        if (k.CONDITION_CLAUSES.has(before)) this.conditions.add(expression);
        if (clause === "select" && (startsItem || before === ":") && this.#peek() !== ":") {
          selected.push(expression);
          this.#nameItem(expression, before === ":");
        }
        if (clause === "select" || clause === "group") this.items.push(ungrouped(expression));
        if (clause === "order" && (startsItem || before === "by")) {
          if (combines) this.columnKeys.push({ key: expression, items: branches[0] ?? [] });
          else this.sortKeys.add(expression);
        }
        if (clause === "from" && before !== "on" && expression.brackets && expression.name !== "join") {
          this.namesColumns = true;
          Object.assign(expression, {
            kind: expression.kind === "call" && k.TABLE_STARTS.has(before) ? "table" : "other",
          });
        }
        if (k.SET_OPERATORS.has(clause) && expression.name === "by") isByName = true;
        if (k.SET_OPERATORS.has(clause) || (clause === "" && !/^(as|materialized)$/.test(before)))
          branches.push(...(ungrouped(expression).branches ?? []));
        startsItem = false;
      } else if (this.#accept(",")) [startsItem, place] = [true, place + 1];
      else if (this.#accept("select")) {
        this.#select = this.#at;
        if (this.#accept("distinct", "on") && this.#peek() === "(") this.#brackets();
        else if (!this.#accept("distinct")) this.#accept("all");
        [clause, startsItem, selected] = ["select", true, []];
        keywords.push("select");
        branches.push(selected);
      } else if (!this.#isClosed) {
        const word = this.#peek();
        if (k.CLAUSES.has(word) && !k.TAKES_FROM.has(this.#open.at(-1) ?? "")) clause = word;
        if (clause !== "order" || word === "order") keywords.push(word);
        combines ||= k.SET_OPERATORS.has(word);
        this.#at += word === "as" && this.#kind(1) === "word" ? 2 : 1;
        if (clause === "from" && word === "as" && this.#peek() === "(") this.namesColumns = true;
        startsItem = false;
      }
    }
    this.#select = outer;
    if (combines && !isByName) this.setOperations.push(branches);
    return { items, keywords, branches: isByName ? [] : branches };
  }

  /** Notes the alias of the select item that has just been read. `isPrefixed` is for `alias: item`. */
  #nameItem(item: Expression, isPrefixed: boolean): void {
    const endsItem = this.#isClosed || ",;".includes(this.#peek()) || k.CLAUSES.has(this.#peek());
    if (endsItem && !isPrefixed) return void this.unnamed.push(item);
    const at = isPrefixed ? firstFrom(this.#tokens, item.start) - 2 : this.#at + (this.#peek() === "as" ? 1 : 0);
    const alias = nameOf(this.#tokens[at]) ?? "";
    this.aliases.set(alias, [...(this.aliases.get(alias) ?? []), item]);
  }

  #brackets(lambdaAt?: number): Sequence {
    this.#open.push(this.#peek(-1));
    this.#at++;
    const sequence = this.#sequence(lambdaAt);
    if (this.#at < this.#tokens.length) this.#at++;
    this.#open.pop();
    return sequence;
  }

  /** Passes over brackets that nest too deeply for the stack, to read them later. A `row` is never passed over. */
  #defers(lambdaAt?: number, onRead?: (sequence: Sequence) => void): boolean {
    if (this.#open.length < MAX_RECURSION) return false;
    let [end, depth] = [this.#at, 0];
    do {
      const { kind, text } = this.#tokens[end++] as Token;
      if (text === "," && depth === 1 && lambdaAt === undefined) return false;
      if (kind === "symbol") depth += "([{".includes(text) ? 1 : ")]}".includes(text) ? -1 : 0;
    } while (depth > 0 && end < this.#tokens.length);
    const [at, select] = [this.#at, this.#select];
    this.#deferred.push(() => {
      [this.#at, this.#select] = [at, select];
      const sequence = this.#brackets(lambdaAt);
      onRead?.(sequence);
    });
    this.#at = end;
    return true;
  }

  /** The `x ->` or `(x, i) ->` of a lambda. */
  #skipLambdaHead(): boolean {
    let length = 1;
    if (this.#peek() === "(") {
      do length += 2;
      while (this.#peek(length - 1) === ",");
    }
    const isHead = this.#symbols(length) === "->";
    if (isHead) this.#at += length + 2;
    return isHead;
  }

  /** The operator that adjacent symbols spell, by PostgreSQL's rule: `*-` is two operators, and `@-` is one. */
  #symbols(distance = 0): string {
    let name = "";
    for (let at = this.#at + distance; name.length < 8; at++) {
      const token = this.#tokens[at];
      if (token?.kind !== "symbol" || !k.OPERATOR_CHARACTER.test(token.text)) break;
      if (name && this.#tokens[at - 1]?.end !== token.start) break;
      name += token.text;
    }
    return /[~!@#%^&|?]/.test(name) ? name : name.replace(/(?<=.)[-+]+$/, "");
  }

  /** The operator that comes next, and how many tokens it has. */
  #operator(): Readonly<{ name: string; level: number; length: number }> | undefined {
    if (this.#kind() !== "word") {
      const name = this.#symbols();
      return name ? { name, level: k.SYMBOL_LEVELS.get(name) ?? k.LEVEL.other, length: name.length } : undefined;
    }
    if (this.#peek() === "in" && this.#open.at(-1) === "position") return undefined;
    if (this.#peek() === "operator" && this.#peek(1) === "(") {
      const before = this.#peek(3) === "." ? 4 : 2;
      const name = this.#symbols(before);
      return name ? { name, level: k.LEVEL.other, length: before + name.length + 1 } : undefined;
    }
    for (let length = 4; length > 0; length--) {
      if (this.#kind(length - 1) !== "word") continue;
      const name = Array.from({ length }, (_, at) => this.#peek(at)).join(" ");
      const level = k.KEYWORD_LEVELS.get(name);
      if (level) return { name, level, length };
    }
    return undefined;
  }

  /** An expression whose operators are all tighter than `loosest`. */
  #expression(loosest: number): Expression | undefined {
    let left = this.#prefixed();
    for (let next = left && this.#operator(); left && next && next.level > loosest; next = this.#operator()) {
      const at = this.#start;
      this.#at += next.length;
      left = this.#operation(left, next.name, next.level, at);
    }
    return left;
  }

  #operation(left: Expression, written: string, level: number, at: number): Expression {
    const positive = written.replace(/\bnot | not$/, "");
    const name = k.SYNONYMS.get(positive) ?? positive;
    const negated = positive !== written || written === "notnull";
    const finish = (others: readonly (Expression | undefined)[], details: Details = {}) =>
      others.every((arg) => arg !== undefined)
        ? this.#add("operator", left.start, { name, negated, at, args: [left, ...others], ...details })
        : this.#add("other", left.start);

    if (name === "is null") return finish([]);
    if (name === "is") {
      const what = this.#peek();
      return this.#kind() === "word" && this.#accept(what) ? finish([], { name: `is ${what}` }) : finish([undefined]);
    }
    if (name === "in" || name === "collate")
      return finish([name === "in" && this.#peek() === "(" ? this.#primary() : this.#postfixed()]);
    if (name.startsWith("between")) {
      const low = this.#expression(k.LEVEL.not);
      return finish([low, this.#accept("and") ? this.#expression(level) : undefined]);
    }
    if (/^(any|some|all)$/.test(this.#peek()) && this.#peek(1) === "(") {
      const quantifier = this.#peek() === "all" ? "all" : "any";
      this.#at++;
      return finish([this.#primary()], { quantifier });
    }
    const right = this.#expression(level);
    return finish(level === k.LEVEL.like && this.#accept("escape") ? [right, this.#expression(level)] : [right]);
  }

  #prefixed(): Expression | undefined {
    const start = this.#start;
    const name = this.#peek() === "not" ? "not" : this.#symbols();
    const level = name === "not" ? k.LEVEL.not : /^[-+#]$/.test(name) ? k.LEVEL.sign : k.LEVEL.other;
    if (!/^(not|[-+#~@]|\|\|?\/)$/.test(name)) return this.#postfixed();
    this.#at += name === "not" ? 1 : name.length;
    const operand = this.#expression(level);
    return operand ? this.#add("operator", start, { name, args: [operand] }) : this.#add("other", start);
  }

  #postfixed(): Expression | undefined {
    let operand = this.#primary();
    while (operand) {
      const { start } = operand;
      const at = this.#start;
      if (this.#accept("::")) operand = this.#cast(start, at, operand, this.#typeName());
      else if (this.#peek() === "[") {
        this.#brackets();
        operand = this.#add("other", start);
      } else if (this.#accept(".", "*")) operand = this.#star(start);
      else if (this.#peek() === "." && (this.#kind(1) === "word" || this.#kind(1) === "name")) {
        if (operand.kind === "name") this.all.pop();
        this.#at++;
        operand = this.#nameOrCall(start, true);
      } else break;
    }
    return operand;
  }

  #primary(): Expression | undefined {
    const token = this.#tokens[this.#at];
    if (!token) return undefined;
    const { start, kind } = token;
    const text = this.#peek();
    if (kind === "string") return this.#string();
    if (kind === "number" || kind === "parameter") {
      this.#at++;
      return this.#add(kind, start, { name: text });
    }
    if (text === "(" || (text === "row" && this.#peek(1) === "(")) {
      const isRow = this.#accept("row");
      const isQuery = k.QUERY_STARTS.has(this.#peek(1));
      if (this.#defers(isQuery ? -1 : undefined)) return this.#add(isQuery ? "subquery" : "other", start);
      const sequence = this.#brackets();
      const args = listOf(sequence);
      // What is no list, such as `((SELECT 1) UNION (SELECT 2))`, can only be a query.
      if (isQuery || !args) return this.#add("subquery", start, { branches: sequence.branches });
      return this.#add(isRow || args.length !== 1 ? "row" : "group", start, { args });
    }
    if (text === "map" && this.#peek(1) === "{") {
      this.#at++;
      this.#brackets();
      return this.#add("other", start);
    }
    if (text === "[" || text === "{" || (text === "array" && this.#peek(1) === "[")) {
      this.#accept("array");
      const args = listOf(this.#brackets());
      return args && text !== "{" ? this.#add("array", start, { args }) : this.#add("other", start);
    }
    if (this.#accept("*")) return this.#star(start);
    if (kind === "symbol" || k.RESERVED.has(text)) return undefined;
    if (text === "by" && /^(order|group|partition)$/.test(this.#peek(-1))) return undefined;
    if (text === "case") return this.#case();
    if ((text === "cast" || text === "try_cast") && this.#peek(1) === "(") return this.#castCall();
    return this.#prefixedString() ?? this.#typedLiteral() ?? this.#nameOrCall(start, false);
  }

  #star(start: number): Expression {
    while (/^(exclude|replace|rename)$/.test(this.#peek()) && this.#peek(1) === "(") {
      this.#at++;
      this.#brackets();
    }
    return this.#add("star", start);
  }

  /** Strings on lines of their own are one string. */
  #string(): Expression {
    const { start, text } = this.#tokens[this.#at++] as Token;
    const name = this.#kind() === "string" ? undefined : readString(text);
    while (this.#kind() === "string") this.#at++;
    return name === undefined ? this.#add("other", start) : this.#add("string", start, { name });
  }

  /** `B'101'`, `N'a'`, `X'1F'` and `U&'\00e9'`, as operators on their strings. */
  #prefixedString(): Expression | undefined {
    const start = this.#start;
    const length = this.#peek() === "u" && this.#peek(1) === "&" ? 2 : /^[bnx]$/.test(this.#peek()) ? 1 : 0;
    const string = this.#tokens[this.#at + length];
    if (!length || string?.start !== start + length || !string.text.startsWith("'")) return undefined;
    const name = `${this.#peek()}''`;
    this.#at += length;
    return this.#add("operator", start, { name, args: [this.#string()] });
  }

  #typedLiteral(): Expression | undefined {
    if (!k.LITERAL_TYPES.has(this.#peek())) return undefined;
    const [first, start] = [this.#at, this.#start];
    if (
      this.#peek() === "interval" &&
      (this.#peek(1) === "(" || /^(number|parameter|string)$/.test(this.#kind(1) ?? ""))
    ) {
      const isLiteral = this.#kind(1) === "string" && !k.UNIT.test(this.#peek(2));
      if (!isLiteral) {
        this.#at++;
        this.#primary();
        this.#units();
        return this.#add("other", start, { name: "interval" });
      }
    }
    // `date(x)` is a call.
    if (this.#peek(1) === "[" || (this.#peek(1) === "(" && this.#kind(2) !== "number")) return undefined;
    const known = this.all.length;
    const type = this.#typeName();
    if (this.#kind() === "string") return this.#cast(start, start, this.#string(), type);
    this.#at = first;
    this.all.length = known;
    return undefined;
  }

  #units(): void {
    if (k.UNIT.test(this.#peek())) this.#at += this.#peek(1) === "to" && k.UNIT.test(this.#peek(2)) ? 3 : 1;
  }

  #nameOrCall(start: number, isQualified: boolean): Expression {
    const name = nameOf(this.#tokens[this.#at++]) ?? "";
    if (this.#peek() !== "(") return this.#add("name", start, { name });
    // In `l.list_filter(x -> …)` the list is not among the arguments.
    const isMethod = isQualified && this.#peek(-3) !== "main";
    const lambdaAt = k.TAKES_LAMBDA.test(name) ? (isMethod || name === "columns" ? 0 : 1) : -1;
    const open = this.#start;
    const asCall = (call: Expression, { items: args, keywords }: Sequence) => {
      const isPlain = !isQualified && !isDeclared && keywords.every((word) => k.ARGUMENT_KEYWORDS.has(word));
      return isPlain ? Object.assign(call, { kind: "call", args, keywords }) : call;
    };
    const sequence = this.#defers(lambdaAt, (read) => asCall(call, read)) ? undefined : this.#brackets(lambdaAt);
    const brackets = { start: open, end: this.#end };
    // `name(columns) AS (…)` declares a CTE.
    const isDeclared = this.#peek() === "as" && /^(\(|materialized|not)$/.test(this.#peek(1));
    for (;;) {
      if (this.#peek(this.#peek() === "within" ? 2 : 1) === "(" && /^(within|filter|over)$/.test(this.#peek())) {
        this.#at += this.#peek() === "within" ? 2 : 1;
        this.#brackets();
      } else if (this.#peek() === "over" && /^(word|name)$/.test(this.#kind(1) ?? "")) this.#at += 2;
      else break;
    }
    const call = this.#add("other", start, { name: name === "interval" ? "" : name, brackets });
    return sequence ? asCall(call, sequence) : call;
  }

  #case(): Expression {
    const start = this.#start;
    this.#at++;
    const subject = this.#expression(0);
    const values: Expression[] = [];
    const results: Expression[] = [];
    while (!this.#isClosed && !this.#accept("end")) {
      const isWhen = this.#peek() === "when";
      this.#at++;
      const expression = this.#expression(0);
      if (expression && isWhen) subject ? values.push(expression) : this.conditions.add(expression);
      else if (expression) results.push(expression);
    }
    return subject
      ? this.#add("operator", start, { name: "case", args: [subject, ...values], results })
      : this.#add("other", start, { results });
  }

  #castCall(): Expression {
    const start = this.#start;
    const negated = isKeyword(this.#tokens[this.#at], "try_cast");
    this.#at += 2;
    const operand = this.#expression(0);
    const type = this.#accept("as") ? this.#typeName() : undefined;
    if (operand && type && this.#accept(")")) return this.#cast(start, start, operand, type, negated);
    this.#at--;
    this.#brackets();
    return this.#add("other", start);
  }

  /** A TRY_CAST is `negated`. */
  #cast(
    start: number,
    at: number,
    operand: Expression,
    { name, ...type }: TypeName & { name: string },
    negated = false,
  ) {
    return this.#add("cast", start, { name, type, at, negated, args: [operand] });
  }

  #typeName(): TypeName & { name: string } {
    const start = this.#start;
    const isQualified = this.#accept("pg_catalog", ".");
    let name = this.#kind() === "word" || this.#kind() === "name" ? this.#peek() : "";
    if (name) this.#at++;
    if (k.TYPE_WORDS.has(this.#peek())) name += ` ${this.#tokens[this.#at++]?.text.toLowerCase()}`;
    if (name === "interval") this.#units();
    const size = this.#peek() === "(" && this.#kind(1) === "number" ? Number(this.#peek(1)) : undefined;
    if (this.#peek() === "(") this.#brackets();
    if (this.#accept("with", "time", "zone")) name += "tz";
    else this.#accept("without", "time", "zone");
    let dimensions = this.#accept("array") && this.#peek() !== "[" ? 1 : 0;
    for (; this.#peek() === "["; dimensions++) this.#brackets();
    return { name, size, dimensions, isQualified, start, end: this.#end };
  }
}
