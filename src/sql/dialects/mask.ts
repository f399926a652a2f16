// The grammar rounds numbers, misreads joins and takes exponential time over nested subqueries. So it is given one level
// of parentheses at a time, in which every name, literal, call and parenthesis is a placeholder: `t0`, `t1` and so on.
// What it has no words for travels as a marker, `m0`, `m1`, in a place where it accepts a name.
import { is, lengthOf, phraseAt, splitAtCommas, wordOf } from "./items.js";
import { after, type Group, type Item, type Source, type Span } from "./source.js";
import { readTerm, type Term } from "./terms.js";
import { HARMLESS_TABLE_HINTS, NEVER_ALIASES, VOCABULARIES, type Vocabulary } from "./vocabulary.js";

export interface Piece extends Span {
  readonly text: string;
}

export interface Marker extends Span {
  readonly phrase: string;
  /** Whether the next value alone is this operator's right side: `a IN (1) + 2` adds 2 to the answer. */
  readonly closed: boolean;
}

/** What the grammar is not told about one operand of a UNION, or about the only SELECT. */
export interface Branch extends Span {
  /** Where each result column is written, alias included. */
  readonly columns: { start: number; end: number }[];
  readonly windows: (readonly [name: Item, definition: Group])[];
  top?: Term;
  /** Set if the branch is a query in parentheses. */
  query?: Group;
  /** Set if the branch is VALUES. */
  rows?: Group[];
}

export interface Masked {
  readonly pieces: readonly Piece[];
  readonly terms: readonly Term[];
  readonly markers: readonly Marker[];
  readonly branches: readonly Branch[];
}

const SET_OPERATOR = /^(union|intersect|except)/;
export const CLAUSE = /^(from|where|group by|having|order by|limit|union|intersect|except)/;
const ENDS_VALUE = /^(null|true|false)$/;

export function mask(source: Source, items: readonly Item[], isQuery: boolean): Masked {
  return new Masker(source, items, isQuery).run();
}

class Masker {
  readonly #source: Source;
  readonly #items: readonly Item[];
  readonly #vocabulary: Vocabulary;
  readonly #pieces: Piece[] = [];
  readonly #terms: Term[] = [];
  readonly #markers: Marker[] = [];
  readonly #branches: Branch[] = [];
  #at = 0;
  /** The index after the last item that has been turned into a piece. */
  #done = 0;
  /** `start` is where a branch has to begin, and `select` is its list of columns. */
  #clause: string;
  #afterValue = false;
  #startsColumn = false;
  #openCases = 0;

  constructor(source: Source, items: readonly Item[], isQuery: boolean) {
    this.#source = source;
    this.#items = items;
    this.#vocabulary = VOCABULARIES[source.dialect];
    this.#clause = isQuery ? "start" : "";
  }

  run(): Masked {
    while (this.#at < this.#items.length) {
      this.#done = this.#at;
      if (this.#clause === "start") this.#startBranch();
      else if (is(this.#peek(1), ".") && this.#peek()?.kind !== "symbol") this.#term();
      else if (!(this.#skipHint() || this.#limit() || this.#windows() || this.#marked() || this.#keyword()))
        this.#term();
    }
    return { pieces: this.#pieces, terms: this.#terms, markers: this.#markers, branches: this.#branches };
  }

  #startBranch(): void {
    if (this.#pieces.length === 0 && this.#take("with")) this.#commonTables();
    const branch: Branch = { ...this.#here(), columns: [], windows: [] };
    this.#branches.push(branch);
    if (this.#take("select")) {
      while (this.#skipHint());
      const quantifier = this.#take("distinct", "distinctrow", "all") ?? "all";
      if (this.#source.dialect === "mysql") this.#take("straight_join");
      if (this.#source.dialect === "mssql" && this.#take("top")) branch.top = this.#top();
      this.#emit(quantifier === "all" ? "select" : "select distinct");
      this.#clause = "select";
      this.#startsColumn = true;
      return;
    }
    if (this.#take("values")) {
      branch.rows = [];
      do {
        this.#take("row");
        branch.rows.push(this.#group());
      } while (this.#take(","));
    } else if (this.#peek()?.kind === "group") branch.query = this.#group();
    else if (this.#peek()) throw this.#source.refuse(this.#here(), "a SELECT is expected here: queries only read");
    else throw this.#source.unexpected(this.#here());
    this.#emit("select null");
    this.#clause = "";
    if (this.#peek() && !is(this.#peek(), "union", "intersect", "except", "order", "limit")) {
      throw this.#source.unexpected(this.#here());
    }
  }

  #commonTables(): void {
    let lead = this.#take("recursive") ? "with recursive" : "with";
    do {
      const name = this.#keep(this.#readTerm());
      this.#expect("as");
      this.#take("materialized", "not materialized");
      this.#emit(`${lead} t${name} as (select t${this.#keep(this.#group())})`);
      lead = ",";
    } while (this.#take(","));
  }

  #top(): Term {
    const count = this.#readTerm();
    if (phraseAt(this.#items, this.#at, ["percent", "with ties"])) {
      throw this.#source.refuse(
        this.#here(),
        "TOP with PERCENT or WITH TIES is not supported; filter on rank() OVER (...)",
      );
    }
    return count;
  }

  #skipHint(): boolean {
    const { hints, refused } = this.#vocabulary;
    const reason = refused.get(phraseAt(this.#items, this.#at, [...refused.keys()]) ?? "");
    if (reason) throw this.#source.refuse(this.#here(), reason);
    const next = this.#peek(1);
    if (this.#source.dialect === "mssql" && is(this.#peek(), "with") && next?.kind === "group") {
      const other = splitAtCommas(next.items).find(([hint]) => !is(hint, ...HARMLESS_TABLE_HINTS));
      if (other) throw this.#source.refuse(other[0] ?? next, "this table hint is not supported");
      this.#at += 2;
      return true;
    }
    const hint = this.#take(...hints.keys());
    if (!hint) return false;
    if (is(this.#peek(), "for")) throw this.#source.unexpected(this.#here());
    this.#at += hints.get(hint) ?? 0;
    return true;
  }

  /** The grammar takes only numbers here, so each placeholder goes without its letter. */
  #limit(): boolean {
    const count = () => {
      const minus = this.#source.dialect === "sqlite" && this.#peek(1)?.kind === "number" && this.#take("-");
      const term = this.#readTerm();
      if (!minus || term.kind !== "literal") return this.#keep(term);
      return this.#keep({ ...term, lexeme: { ...term.lexeme, value: `-${term.lexeme.value}` } });
    };
    if (this.#source.dialect !== "mssql" && this.#take("limit")) {
      const first = count();
      const separator = this.#take(",", "offset");
      this.#emit(separator ? `limit ${first} ${separator} ${count()}` : `limit ${first}`);
    } else if (this.#clause === "order by" && this.#afterValueOrOrder() && this.#take("offset")) {
      const offset = count();
      this.#expect("rows", "row");
      const fetches = this.#take("fetch next", "fetch first");
      // The index of no term stands for no limit.
      this.#emit(`limit ${fetches ? count() : Number.MAX_SAFE_INTEGER} offset ${offset}`);
      if (fetches) this.#expect("rows only", "row only");
    } else return false;
    this.#clause = "limit";
    return true;
  }

  #afterValueOrOrder(): boolean {
    return this.#afterValue || is(this.#peek(-1), "asc", "desc");
  }

  #windows(): boolean {
    const branch = this.#branches.at(-1);
    if (!branch || !is(this.#peek(), "window") || !is(this.#peek(2), "as")) return false;
    do {
      const name = this.#peek(1) ?? this.#items[this.#at];
      this.#at += 2;
      this.#expect("as");
      if (name) branch.windows.push([name, this.#group()]);
    } while (is(this.#peek(), ","));
    this.#clause = "window";
    return true;
  }

  #marked(): boolean {
    const { joins, operators, postfixes } = this.#vocabulary;
    const marker = (phrase: string, closed = false) =>
      `m${this.#markers.push({ ...this.#taken(), phrase, closed }) - 1}`;
    const join = this.#take(...joins);
    if (join) return this.#emit(`join ${marker(join)} join`);
    const nulls = this.#afterValueOrOrder() && this.#take("nulls first", "nulls last");
    if (nulls) return this.#emit(`, ${marker(nulls)}`, true);
    if (!this.#afterValue) return false;
    const test = postfixes.get(this.#take(...postfixes.keys()) ?? "");
    if (test) return this.#emit(`+ ${marker(test[0], true)} + ${test[1]}`, true);
    const operator = this.#take(...operators);
    if (operator === "in" || operator === "not in")
      return this.#emit(`+ ${marker(operator, true)} + t${this.#keep(this.#group())}`, true);
    // The grammar has to take it for a loose operator, or it allows no comparison on both sides.
    if (operator === "xor") return this.#emit(`or ${marker(operator)} or`);
    return operator ? this.#emit(`+ ${marker(operator)} +`) : false;
  }

  #keyword(): boolean {
    if (this.#openCases > 0 && this.#afterValue && this.#take("end")) {
      this.#openCases--;
      return this.#emit("end", true);
    }
    // Where a value is due, these are a star and a function.
    if (!this.#afterValue && is(this.#peek(), "*", "mod")) return false;
    const { known } = this.#vocabulary;
    const text = known.get(this.#take(...known.keys()) ?? "");
    if (!text) return false;

    if (text === "case") this.#openCases++;
    if (CLAUSE.test(text)) this.#clause = SET_OPERATOR.test(text) ? "start" : text;
    if (text === "using") return this.#emit(`${text} (t${this.#keep(this.#group())})`, true);
    return this.#emit(text, ENDS_VALUE.test(text));
  }

  #term(): void {
    const misplaced = is(this.#peek(), "select", "distinct", ...(this.#afterValue ? NEVER_ALIASES : []));
    if (misplaced) throw this.#source.unexpected(this.#here());
    this.#emit(`t${this.#keep(this.#readTerm())}`, true);
  }

  #emit(text: string, endsValue = false): true {
    const span = this.#taken();
    this.#pieces.push({ ...span, text });
    this.#afterValue = endsValue;
    if (this.#clause !== "select") return true;
    const columns = this.#branches.at(-1)?.columns;
    const last = columns?.at(-1);
    if (this.#startsColumn) columns?.push({ ...span });
    else if (last && text !== ",") last.end = span.end;
    this.#startsColumn = text === ",";
    return true;
  }

  #keep(term: Term): number {
    return this.#terms.push(term) - 1;
  }

  #readTerm(): Term {
    const [term, next] = readTerm(this.#source, this.#items, this.#at);
    this.#at = next;
    return term;
  }

  #group(): Group {
    const item = this.#peek();
    if (item?.kind !== "group") throw this.#source.unexpected(this.#here());
    this.#at++;
    return item;
  }

  #take(...phrases: string[]): string | undefined {
    const phrase = wordOf(this.#peek()) ? phraseAt(this.#items, this.#at, phrases) : undefined;
    if (phrase) this.#at += lengthOf(phrase);
    return phrase;
  }

  #expect(...phrases: string[]): void {
    if (!this.#take(...phrases)) throw this.#source.unexpected(this.#here());
  }

  #peek(ahead = 0): Item | undefined {
    return this.#items[this.#at + ahead];
  }

  #here(): Span {
    const { start, end } = this.#peek() ?? after(this.#items.at(-1) ?? { start: 0, end: 0 });
    return { start, end };
  }

  #taken(): Span {
    return { start: (this.#items[this.#done] ?? this.#here()).start, end: (this.#peek(-1) ?? this.#here()).end };
  }
}
