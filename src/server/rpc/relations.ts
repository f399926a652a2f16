import type { TableListing, WireType } from "../../protocol/types.js";

/** The result of `reldata2017`: a group for each connector, as `[name, icon, relation, ...]`. */
export function relationsOf(
  tables: readonly TableListing[],
  typeName: (type: WireType, sqlType: string) => string,
): unknown[][] {
  const uses = new Map<string, number>();
  for (const { name } of tables) uses.set(name.toUpperCase(), (uses.get(name.toUpperCase()) ?? 0) + 1);
  const groups = new Map<string, unknown[]>();
  for (const { connector, schema, name, columns, required, description, error } of tables) {
    const isPlain = schema === undefined && uses.get(name.toUpperCase()) === 1;
    const group = groups.get(connector) ?? [connector.toUpperCase(), ""];
    groups.set(connector, group);
    group.push([
      (isPlain ? name : [connector, schema ?? [], name].flat().join(".")).toUpperCase(),
      columns.map((column) => column.name.toUpperCase()),
      columns.map(({ type, sqlType }) => (type === "CASESENSITIVE" ? "STRING" : typeName(type, sqlType))),
      error ?? (required.length > 0 ? `Needs a value for ${required.join(", ").toUpperCase()}.` : ""),
      columns.map(({ type }) => (type === "CASESENSITIVE" ? "STRING=" : "=")),
      description ?? "",
    ]);
  }
  return [...groups.values()];
}
