import { type CompiledFol, compileFol } from "../../fol/compile.js";
import type { Relation } from "../../fol/formula.js";
import { foldName, isGlobal, type Name } from "../../fol/syntax.js";
import { ErrorCode, RpcError } from "../../protocol/errors.js";
import type { QueryText } from "../../protocol/types.js";
import type { FoundTable, NamePart } from "../catalog/catalog.js";
import type { TableFinder } from "../catalog/resolution.js";
import type { PastTables } from "./past-tables.js";

/** Compiles a FOL query against the catalog. It reads no rows. With `past`, it is a subscription's condition. */
export function folToSql(
  query: QueryText,
  catalog: TableFinder,
  allowParameters: boolean,
  signal: AbortSignal,
  maxDepth?: number,
  past?: PastTables,
): Promise<CompiledFol> {
  async function findTable(name: Name): Promise<Relation> {
    const written = name.namespace && (spellings(name.namespace).find(isActive) ?? name.namespace);
    const prefix = written && !isGlobal(name) ? [{ text: written, quoted: false }] : [];
    // `demo::t` reaches every table, but if a connector is called `demo`, its own comes first.
    const namespace = (isGlobal(name) && written) || query.namespace;
    let failure: RpcError | undefined;
    const candidates = sqlNames(name);
    for (const parts of candidates) {
      try {
        const found = await catalog.find([...prefix, ...parts], namespace, signal);
        return { ...relationOf(found), pastSqlName: past?.add(found) };
      } catch (error) {
        if (!(error instanceof RpcError) || error.code !== ErrorCode.invalidQuery) throw error;
        // Another spelling must not settle an ambiguity.
        if (error.message.includes(" is ambiguous;")) throw withCaseHint(error);
        // A name that has both `-` and `_` is none of the spellings, but the catalog suggests it.
        const suggested = failure ? undefined : error.data?.suggestion?.split(".").at(-1);
        if (suggested && foldName(suggested) === foldName(name.text))
          candidates.push([{ text: suggested, quoted: false }]);
        failure ??= error;
      }
    }
    throw failure;
  }

  function isActive(connector: string): boolean {
    try {
      return catalog.connector(connector) !== undefined;
    } catch {
      return false;
    }
  }

  return compileFol(query.query, findTable, allowParameters, maxDepth, past !== undefined);
}

const spellings = (text: string) => [...new Set([text.replaceAll("-", "_"), text, text.replaceAll("_", "-")])];

/** What the name may be in SQL: `-` and `_` are alike, and a dot may or may not part it. */
function sqlNames({ text, escaped }: Name): NamePart[][] {
  return (escaped ? [text] : spellings(text))
    .flatMap((spelling) => (spelling.includes(".") ? [spelling.split("."), [spelling]] : [[spelling]]))
    .map((parts) => parts.map((part, at) => ({ text: part, quoted: escaped && at === parts.length - 1 })));
}

function withCaseHint(error: RpcError): RpcError {
  if (!error.message.includes('"')) return error;
  return new RpcError(error.code, `${error.message}, with a backslash in the name in place of quotes`, error.data);
}

function relationOf({ sqlName, shownName, table, columnNames }: FoundTable): Relation {
  const columns = table.columns.map(({ name, type, required = false }, at) => ({
    name: columnNames[at] ?? name,
    type,
    required,
  }));
  return { sqlName, shownName, columns };
}
