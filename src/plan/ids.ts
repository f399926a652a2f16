import type { SqlType } from "../protocol/sql-types.js";
import { type ColumnRef, type Expr, replaceColumns, showExpr } from "./expr.js";
import type { Computed } from "./plan.js";

const MAX_LABEL_LENGTH = 80;

/** Makes the column ids of one plan, and remembers what to call each in `explain`. */
export class Ids {
  readonly #origins = new Map<string, string | Expr>();
  readonly #labels = new Map<string, string>();

  column(type: SqlType, origin: string | Expr): ColumnRef {
    const name = `v${this.#origins.size}`;
    this.#origins.set(name, origin);
    return { kind: "column", type, name };
  }

  computed(expr: Expr): Computed {
    return { as: this.column(expr.type, expr), expr };
  }

  show(expr: Expr): string {
    return showExpr(replaceColumns(expr, (column) => ({ ...column, name: this.#label(column.name) })));
  }

  #label(id: string): string {
    const origin = this.#origins.get(id) ?? id;
    const text = this.#labels.get(id) ?? (typeof origin === "string" ? origin : this.show(origin));
    const label = text.length > MAX_LABEL_LENGTH ? `${text.slice(0, MAX_LABEL_LENGTH - 3)}...` : text;
    this.#labels.set(id, label);
    return label;
  }
}
