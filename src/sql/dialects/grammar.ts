// The only use of node-sql-parser. Its MySQL grammar serves every dialect: the other two lack INTERSECT and EXCEPT.
import library from "node-sql-parser/build/mysql.js";
import { CLAUSE, type Marker, type Masked, mask } from "./mask.js";
import { after, type Item, type Source, type Span, spanOf } from "./source.js";
import type { Term } from "./terms.js";

/** The parts of the library's tree that masked text can give. */
export type Node =
  | Readonly<{ type: "column_ref"; column: string }>
  | Readonly<{ type: "binary_expr"; operator: string; left: Node; right: Node }>
  | Readonly<{ type: "unary_expr"; operator: string; expr: Node }>
  | Readonly<{ type: "expr_list"; value: readonly Node[] }>
  | Readonly<{ type: "case"; expr: Node | null; args: readonly Readonly<{ cond?: Node; result: Node }>[] }>
  | Readonly<{ type: "bool"; value: boolean }>
  | Readonly<{ type: "null" }>;

export interface TableNode {
  readonly table?: string;
  readonly as?: string | null;
  readonly join?: string;
  readonly on?: Node | null;
  readonly using?: readonly Readonly<{ value: string }>[];
}

export interface SelectNode {
  readonly with:
    | readonly Readonly<{ name: { value: string }; stmt: { ast: SelectNode }; recursive?: boolean }>[]
    | null;
  readonly distinct: string | null;
  readonly columns: readonly Readonly<{ expr: Node; as: string | null }>[];
  readonly from: readonly TableNode[] | null;
  readonly where: Node | null;
  readonly groupby: Readonly<{ columns: readonly Node[]; modifiers: readonly unknown[] }> | null;
  readonly having: Node | null;
  readonly orderby: readonly Readonly<{ expr: Node; type: string | null }>[] | null;
  readonly limit: Readonly<{ seperator: string; value: readonly Readonly<{ value: number | string }>[] }> | null;
  readonly set_op?: string;
  readonly _next?: SelectNode;
}

/** What goes before a part of a query to make a statement of it. */
const LEADS = { query: "", value: "select", tables: "select null from", order: "select null order by" };

const parser = new library.Parser();

/** One level of parentheses as the grammar read it. The tree's names stand for terms and markers. */
export class Level {
  readonly source: Source;
  readonly span: Span;
  readonly masked: Masked;
  readonly tree: SelectNode;

  /** @param within Where an error points if there are no items. */
  constructor(source: Source, items: readonly Item[], part: keyof typeof LEADS, within: Span) {
    this.source = source;
    this.span = spanOf(items, within);
    if (items.length === 0) throw source.refuse(within, "something is missing here");
    this.masked = mask(source, items, part === "query");
    const clause = part !== "query" && this.masked.pieces.find(({ text }) => CLAUSE.test(text));
    if (clause) throw source.unexpected(clause);
    this.tree = this.#parse(LEADS[part]);
  }

  term(placeholder: string | undefined): Term {
    const term = this.#lookUp("t", this.masked.terms, placeholder);
    if (term) return term;
    const misread = this.marker(placeholder) ?? this.masked.pieces.find(({ text }) => text === placeholder);
    throw this.source.unexpected(misread ?? this.span);
  }

  marker(placeholder: string | undefined): Marker | undefined {
    return this.#lookUp("m", this.masked.markers, placeholder);
  }

  #lookUp<T>(letter: string, all: readonly T[], placeholder: string | undefined): T | undefined {
    return typeof placeholder === "string" && placeholder.startsWith(letter)
      ? all[Number(placeholder.slice(1))]
      : undefined;
  }

  #parse(lead: string): SelectNode {
    const { pieces } = this.masked;
    // One piece a line, so that the line of an error tells the piece.
    const text = `${lead} ${pieces.map((piece) => piece.text).join("\n")}`.trim();
    let tree: ReturnType<typeof parser.astify>;
    try {
      tree = parser.astify(text);
    } catch (error) {
      const { location } = error as { location?: { start: { line: number; offset: number } } };
      if (!location) throw error instanceof RangeError ? error : this.source.unexpected(this.span);
      const piece = location.start.offset < text.length ? pieces[location.start.line - 1] : undefined;
      throw this.source.unexpected(piece ?? after(this.span));
    }
    // A tree that does not print back as the same words has lost or misread some of them.
    if (essentialWords(parser.sqlify(tree)) !== essentialWords(text)) throw this.source.unexpected(this.span);
    return tree as unknown as SelectNode;
  }
}

function essentialWords(sql: string): string {
  return sql.toLowerCase().replace(/\b(as|asc|inner)\b|[\s`]/g, "");
}

export function placeholderOf(node: Node | undefined): string | undefined {
  return node?.type === "column_ref" ? node.column : undefined;
}
