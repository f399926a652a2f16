// What Salesforce's fields become, and how far their comparisons can be trusted.
import { type Json, textAt, valueAt } from "../http/json.js";
import type { JsonColumn } from "../http/rows.js";
import type { FilterDeclaration } from "../kit/table.js";
import type { SalesforceSettings } from "./settings.js";

/** How a field's constants are written in SOQL. */
export type Literal = "id" | "text" | "bare" | "decimal" | "date" | "datetime";

export interface Field extends JsonColumn {
  /** The column's name in queries. */
  readonly name: string;
  /** Both are present if conditions on it can be sent. */
  readonly literal?: Literal | undefined;
  readonly filter?: FilterDeclaration | undefined;
}

type FieldOptions = Pick<SalesforceSettings, "numbers" | "shortNames">;

const bounds = (level: "exact" | "inexact") => ({ "=": level, "<": level, "<=": level, ">": level, ">=": level });

/**
 * Text mostly ignores case, so only equality keeps every row. A constant that SOQL cannot spell is not sent. Ids are
 * exact because each record is matched with the ones that were asked for.
 */
const FILTERS: Readonly<Record<Literal, FilterDeclaration>> = {
  id: { "=": "exact", in: "exact" },
  text: { "=": "inexact", in: "inexact" },
  bare: { ...bounds("exact"), in: "exact" },
  decimal: { "=": "inexact", "<=": "inexact", ">=": "inexact", in: "inexact" },
  date: { ...bounds("inexact"), in: "inexact" },
  datetime: bounds("inexact"),
};

const TEXT = ["string", "textarea", "picklist", "combobox", "email", "phone", "url"];
/** An address or a location repeats fields of its own, and a file's content is not part of a query's reply. */
const LEFT_OUT = ["address", "location", "base64"];
const DEFAULT_DIGITS = 18;
const ID_LENGTH = 18;

function numberType(described: Json, { numbers }: FieldOptions): Omit<Field, "name"> {
  const [precision, scale] = [Number(textAt(described, "precision")), Number(textAt(described, "scale") ?? 0)];
  // A formula's result is not rounded to its scale.
  const fixed =
    precision > 0 && precision <= 38 && scale >= 0 && scale <= precision && !valueAt(described, ["calculated"]);
  if (numbers === "double" || !fixed) return { type: "double" };
  return { type: `decimal(${Math.max(precision, DEFAULT_DIGITS)},${scale})`, literal: "decimal" };
}

function typeOf(kind: string, described: Json, options: FieldOptions): Omit<Field, "name"> {
  switch (kind) {
    case "id":
    case "reference": {
      // A lookup to or from an external object holds that system's key.
      const external = /^(external|indirect)lookup$/.test(textAt(described, "extraTypeInfo") ?? "");
      return { type: "text", literal: external || Number(textAt(described, "length")) > ID_LENGTH ? "text" : "id" };
    }
    case "boolean":
      return { type: "boolean", literal: "bare", filter: { "=": "exact" } };
    case "int":
      return { type: "integer", literal: "bare" };
    case "long":
      return { type: "bigint", literal: "decimal" };
    case "double":
    case "currency":
    case "percent":
      return numberType(described, options);
    case "date":
      return { type: "date", literal: "date" };
    case "datetime":
      return { type: "timestamptz", literal: "datetime" };
    case "time":
      return { type: "time", convert: (value) => (typeof value === "string" ? value.replace(/Z$/, "") : value) };
    case "multipicklist":
    case "encryptedstring":
      return { type: "text" };
    default:
      return TEXT.includes(kind) ? { type: "text", literal: "text" } : { type: "json" };
  }
}

/** A name from Salesforce, which goes into SOQL and paths as it is. */
export function apiName(described: Json): string {
  const name = textAt(described, "name") ?? "";
  if (/^[a-z]\w*$/i.test(name)) return name;
  throw new Error(`Salesforce gave ${JSON.stringify(name.slice(0, 80))} as the name of an object or a field`);
}

/** The columns for the `fields` of an object's description, by the fields' own names. */
export function fieldsOf(described: readonly Json[], options: FieldOptions): Record<string, Field> {
  const names = new Set(described.map((field) => apiName(field).toLowerCase()));
  const entries = described.flatMap((field): [string, Field][] => {
    const [own, kind = ""] = [apiName(field), textAt(field, "type")];
    if (LEFT_OUT.includes(kind)) return [];
    const short = own.replace(/__c$/, "");
    const name = options.shortNames && !names.has(short.toLowerCase()) ? short : own;
    const typed = typeOf(kind, field, options);
    // With several currencies, SOQL compares converted amounts.
    const converted = kind === "currency" && names.has("currencyisocode");
    const sent = valueAt(field, ["filterable"]) === true && !valueAt(field, ["calculated"]) && !converted;
    const filter = sent && typed.literal ? (typed.filter ?? FILTERS[typed.literal]) : undefined;
    return [[own, { ...typed, name, description: textAt(field, "label"), filter }]];
  });
  return Object.fromEntries(entries);
}
