import type { Table } from "../../connectors/contract.js";
import { isNode as isPlainObject } from "../../sql/tree.js";
import type { FoundTable } from "./catalog.js";

/** A table that has grown or shrunk by more than this is planned for again. */
const SIZE_DRIFT = 1.25;

/**
 * Whether two descriptions of a table are interchangeable. A function in them equals only itself, unless the source
 * gives the `definition` that it made its functions from.
 */
export function sameTable(one: Table, other: Table): boolean {
  if (one === other) return true;
  const [{ estimatedRows: rows, ...rest }, { estimatedRows: otherRows, ...otherRest }] = [one, other];
  const near = rows && otherRows ? Math.max(rows / otherRows, otherRows / rows) <= SIZE_DRIFT : rows === otherRows;
  return near && isPlainObject(one) && isPlainObject(other) && sameData(rest, otherRest, "definition" in one);
}

export function sameFoundTable(one: FoundTable, other: FoundTable): boolean {
  return (
    one.describedBy === other.describedBy &&
    one.sqlName === other.sqlName &&
    one.shownName === other.shownName &&
    sameTable(one.table, other.table)
  );
}

export interface CacheRef<T> {
  deref(): T | undefined;
}

/** A description may lead to the table's rows in memory. A cache must not keep those alive once the table is dropped. */
export function hold<T extends object>(value: T, tables: readonly Readonly<{ table: Table }>[]): CacheRef<T> {
  const isData = (member: unknown) =>
    typeof member !== "object" || isPlainObject(member) || [Array, Map, Set].some((kind) => member instanceof kind);
  return tables.every(({ table }) => Object.values(table).every(isData)) ? { deref: () => value } : new WeakRef(value);
}

/** An instance of a class may hide its state, so it too equals only itself. */
function sameData(one: unknown, other: unknown, anyFunction: boolean): boolean {
  if (one === other) return true;
  if (typeof one === "function") return anyFunction && typeof other === "function";
  if (one instanceof Map && other instanceof Map) return sameData([...one], [...other], anyFunction);
  if (Array.isArray(one) && Array.isArray(other))
    return one.length === other.length && one.every((item, at) => sameData(item, other[at], anyFunction));
  if (!isPlainObject(one) || !isPlainObject(other)) return false;
  const keys = Object.keys(one);
  return (
    keys.length === Object.keys(other).length &&
    keys.every((key) => key in other && sameData(one[key], other[key], anyFunction))
  );
}
