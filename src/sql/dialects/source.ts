import { queryErrorAt, type RpcError } from "../../protocol/errors.js";
import type { Dialect } from "../../protocol/types.js";
import type { Span } from "../edits.js";

export type { Span };
export type ForeignDialect = Exclude<Dialect, "postgres">;

export interface Lexeme extends Span {
  /** A `word` is a keyword or a bare name; a `name` was in quotes or brackets. */
  readonly kind: "word" | "name" | "string" | "number" | "blob" | "parameter" | "symbol";
  /** With quotes and escapes resolved. A blob is its hex digits; a parameter is spelled as in our SQL. */
  readonly value: string;
}

/** A pair of parentheses. */
export interface Group extends Span {
  readonly kind: "group";
  readonly items: readonly Item[];
}

export type Item = Lexeme | Group;

/** Some translations repeat an operand, so nested ones could grow without bound. */
const MAX_CHARACTERS = 30_000_000;

/** A query in another dialect, on its way to ours. */
export class Source {
  /** The one-part table names met so far, in lower case. */
  readonly tablesRead: string[] = [];
  #characters = 0;

  constructor(
    readonly text: string,
    readonly dialect: ForeignDialect,
    /** Queries hold expressions, and expressions come back here for their subqueries. */
    readonly translateSubquery: (group: Group) => string,
  ) {}

  written({ start, end }: Span): string {
    return this.text.slice(start, end);
  }

  /** Counts a part of the translation against the limit for them all. */
  counted<T extends Readonly<{ sql: string }>>(part: T, at: Span): T {
    this.#characters += part.sql.length;
    if (this.#characters > MAX_CHARACTERS) throw this.refuse(at, "the query is too long or nested too deeply");
    return part;
  }

  refuse(at: Pick<Span, "start">, reason: string): RpcError {
    return queryErrorAt(this.text, at.start, `cannot translate from ${this.dialect}: ${reason}`);
  }

  unexpected(at: Span): RpcError {
    const [shown] = /^.{0,30}/u.exec(this.written(at)) ?? [];
    return this.refuse(at, shown ? `syntax error, or unsupported syntax, at "${shown}"` : "the query ends too early");
  }
}

/** From the first of `parts` to the last, or `otherwise` if there are none. */
export function spanOf(parts: readonly Span[], otherwise: Span): Span {
  return { start: (parts[0] ?? otherwise).start, end: (parts.at(-1) ?? otherwise).end };
}

/** The place just after `span`. */
export function after({ end }: Span): Span {
  return { start: end, end };
}

// While our SQL is put together, it carries marks that tell where each part was in the user's text. A mark is an offset
// between two zero bytes, which SQL cannot otherwise hold.

export function from({ start }: Span, sql: string): string {
  return `\0${start}\0${sql}`;
}

export function withoutOrigins(marked: string): string {
  return marked.replace(/\0\d+\0/g, "");
}

/** Where the user wrote what is at `offset` in the SQL without its marks. */
export function originOf(marked: string, offset: number): number {
  let origin = 0;
  let reached = 0;
  for (const [at, part] of marked.split("\0").entries()) {
    if (at % 2 === 0) reached += part.length;
    else if (reached <= offset) origin = Number(part);
  }
  return origin;
}
