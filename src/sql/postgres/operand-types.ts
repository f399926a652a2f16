import type { SqlType } from "../../protocol/sql-types.js";
import type { Span } from "../edits.js";
import type { Expression } from "./expressions.js";

/** Names an operand in a draft, and so in its plan. */
export const markOf = ({ start, end }: Span) => `operand at ${start}-${end}`;

export type Columns = readonly Readonly<{ name: string; type: SqlType }>[];

/** What the rules have asked about one query's operands, and what the binder has told of them. */
export class OperandTypes {
  /** The operands whose types are wanted, and the strings whose conversions are, by their marks. */
  readonly requested = new Map<string, Expression>();
  /** The values of strings that are converted in several ways. A draft tells these apart by adding their marks. */
  readonly ambiguous = new Set<string>();
  /** Whether a draft has given no plan, so that each type has to be probed. */
  lacksPlan = false;
  readonly #types = new Map<string, SqlType>();
  /** By the place of an operator that the binder refused, its operands' types. */
  readonly #rejected = new Map<number, readonly SqlType[]>();

  /** `columns` are those of all the query's tables. */
  constructor(readonly columns: Columns) {}

  /** For a string, the type that it is converted to. */
  get(operand: Span): SqlType | undefined {
    return this.#types.get(markOf(operand));
  }

  /** The operands' types for each operator that the binder rejected. `all` has inner expressions first. */
  rejectedAmong(all: readonly Expression[]): Map<Expression, readonly SqlType[]> {
    // The error of `||` points into one of its operands.
    const isAt = (place: number, { kind, name, start, at, end }: Expression) =>
      kind === "operator" &&
      (name === "||" ? start <= place && place < end && place !== at : at === place && /^[-+*/]$/.test(name));
    return new Map(
      [...this.#rejected].flatMap(([place, types]) => {
        const refused = all.find((expression) => isAt(place, expression));
        return refused ? [[refused, types] as const] : [];
      }),
    );
  }

  /** Returns whether this is new information. */
  learnRejection(at: number, types: readonly SqlType[]): boolean {
    return this.#rejected.size < this.#rejected.set(at, types).size;
  }

  /** `operands` are by their marks. `strings` has each string of the plan, with the types that it is converted to. */
  learnPlan(operands: ReadonlyMap<string, SqlType>, strings: ReadonlyMap<string, ReadonlySet<SqlType>>): void {
    const marked = new Set(this.ambiguous);
    for (const [mark, { kind, name }] of this.requested) {
      const targets = strings.get(marked.has(name) ? name + mark : name) ?? [];
      const [type, another] = kind === "string" ? targets : [operands.get(mark)];
      if (another) this.ambiguous.add(name);
      else if (type && !(kind === "string" && this.#types.has(mark))) this.#types.set(mark, type);
    }
  }

  /** The operands whose types are wanted and not yet known. */
  get unknown(): Expression[] {
    return [...this.requested].flatMap(([mark, operand]) =>
      operand.kind === "string" || this.#types.has(mark) ? [] : operand,
    );
  }

  /** Returns whether this is new information. */
  learnProbe(mark: string, type: SqlType): boolean {
    return this.#types.size < this.#types.set(mark, type).size;
  }
}
