import type { Field, Literal } from "./fields.js";
import { drivingList, hasArchive, takesOneKey } from "./restrictions.js";

/** One request's statement. */
export interface Statement {
  readonly soql: string;
  /**
   * When keys were split over several statements, the ones that a record of this statement must have. Text ignores
   * case, so Salesforce may also send those of another part, and only one list has room in a URL.
   */
  readonly lists: readonly Readonly<{ field: string; keys: ReadonlySet<string> }>[];
  /** The statements that replace this one if Salesforce refuses this id. Undefined if the id is not among its keys. */
  without(id: string): Statement[] | undefined;
}

export interface Selection {
  readonly object: string;
  readonly fields: Readonly<Record<string, Field>>;
  readonly wanted: readonly string[];
  /** As the table kit gives it. */
  readonly where: Readonly<Record<string, unknown>>;
  readonly limit: number | undefined;
}

/** Of the 16,384 bytes that a URI and its headers may have. */
const MAX_ENCODED_BYTES = 15_000;
const MAX_TEXT_LENGTH = 1000;
const LARGEST_LIMIT = 2 ** 31 - 1;
const ESCAPES: Readonly<Record<string, string>> = { "\n": "\\n", "\r": "\\r", "\t": "\\t" };

const encodedSize = (text: string) => encodeURIComponent(text).replaceAll("'", "%27").length;
const inRange = (date: string) => date >= "1700-01-02" && date < "4000-12-31";

/** SOQL has whole seconds, so a bound with a fraction moves outwards. */
function datetime(value: string, operator: string): string | undefined {
  if (!inRange(value)) return undefined;
  const later = operator.startsWith("<") && value.includes(".") ? 1000 : 0;
  return new Date(Date.parse(value.replace(/\.\d+/, "")) + later).toISOString().replace(".000", "");
}

/** Undefined for a value that Salesforce would refuse or read as another. */
function literalOf(literal: Exclude<Literal, "id">, value: string, operator: string): string | undefined {
  switch (literal) {
    case "text": {
      const escaped = value.replace(/['\\\n\r\t]/g, (character) => ESCAPES[character] ?? `\\${character}`);
      const plain =
        value !== "" && value === value.trim() && value.length <= MAX_TEXT_LENGTH && !/\p{Cc}/u.test(escaped);
      return plain ? `'${escaped}'` : undefined;
    }
    case "bare":
      return value;
    case "decimal":
      // Longer numbers may be compared as doubles.
      return value.replace(/\D/g, "").length <= 15 ? value : undefined;
    case "date":
      return inRange(value) ? value : undefined;
    case "datetime":
      return datetime(value, operator);
  }
}

interface KeyList {
  readonly field: string;
  readonly keys: readonly Readonly<{ value: string; text: string }>[];
}

function listClause({ field, keys }: KeyList): string {
  const texts = keys.map(({ text }) => text).join(",");
  return keys.length === 1 ? `${field} = ${texts}` : `${field} IN (${texts})`;
}

const operandsOf = (given: unknown): [string, unknown][] =>
  given === undefined ? [] : Object.entries(typeof given === "object" ? { ...given } : { "=": given });

/** For each id field with a condition, the values that it asks for. */
export function askedIds({ fields, where }: Selection): [field: string, ids: ReadonlySet<string>][] {
  return Object.entries(where).flatMap(([field, given]) =>
    fields[field]?.literal === "id"
      ? operandsOf(given).map(([, operand]): [string, Set<string>] => [field, new Set([operand].flat().map(String))])
      : [],
  );
}

/** Only an inexact condition can lack a spelling, so leaving it out loses no row. */
function conditionsOf(selection: Selection): { clauses: string[]; lists: KeyList[] } {
  const { fields, where } = selection;
  const clauses: string[] = [];
  // A value that is no id matches no record, and Salesforce would refuse the whole list for it.
  const lists: KeyList[] = askedIds(selection).map(([field, asked]) => {
    const ids = new Set([...asked].flatMap((id) => fullId(id) ?? []));
    return { field, keys: [...ids].map((value) => ({ value, text: `'${value}'` })) };
  });
  for (const [field, given] of Object.entries(where)) {
    const literal = fields[field]?.literal;
    if (!literal || literal === "id") continue;
    for (const [operator, operand] of operandsOf(given)) {
      if (Array.isArray(operand)) {
        const keys = operand.map(String).map((value) => ({ value, text: literalOf(literal, value, "=") ?? "" }));
        if (keys.every(({ text }) => text)) lists.push({ field, keys });
        continue;
      }
      for (const each of literal === "datetime" && operator === "=" ? [">=", "<="] : [operator]) {
        const text = literalOf(literal, String(operand), each);
        if (text) clauses.push(`${field} ${each} ${text}`);
      }
    }
  }
  return { clauses, lists };
}

function split({ field, keys }: KeyList, maxBytes: number): KeyList[] {
  const parts: KeyList["keys"][number][][] = [];
  let left = 0;
  for (const key of keys) {
    const size = encodedSize(`${key.text},`);
    if (size > left) {
      parts.push([]);
      left = maxBytes;
    }
    parts.at(-1)?.push(key);
    left -= size;
  }
  return parts.map((part) => ({ field, keys: part }));
}

/** The statements whose records together are the selection. */
export function statementsOf(selection: Selection): Statement[] {
  const { object, fields, wanted, limit } = selection;
  const { clauses, lists } = conditionsOf(selection);
  if (lists.some(({ keys }) => keys.length === 0)) return [];
  if (hasArchive(object, fields) && fields.IsDeleted) clauses.push("IsDeleted = false");
  const idFields = lists.map(({ field }) => field).filter((field) => fields[field]?.literal === "id");

  const write = (selected: readonly string[], sent: readonly KeyList[]) => {
    const all = [...clauses, ...sent.map(listClause)];
    return `SELECT ${[...new Set(selected)].join(",")} FROM ${object}${all.length > 0 ? ` WHERE ${all.join(" AND ")}` : ""}`;
  };
  const statement = (
    selected: readonly string[],
    sent: readonly KeyList[],
    checked: readonly KeyList[],
  ): Statement => ({
    soql: write(selected, sent),
    lists: checked
      .filter(({ field }) => !idFields.includes(field))
      .map(({ field, keys }) => ({ field, keys: new Set(keys.map(({ value }) => value)) })),
    without(id) {
      if (!sent.some(({ keys }) => keys.some(({ value }) => value === id))) return undefined;
      const rest = sent.map(({ field, keys }) => ({ field, keys: keys.filter(({ value }) => value !== id) }));
      return rest.some(({ keys }) => keys.length === 0) ? [] : [statement(selected, rest, checked)];
    },
  });

  const longestFirst = lists.toSorted((a, b) => b.keys.length - a.keys.length);
  const driver = drivingList(object, longestFirst);
  const singly = driver && driver.keys.length > 1 && takesOneKey(object, driver.field);
  const whole = statement([...wanted, ...idFields], lists, []);
  // Records that Salesforce matches with an id may still be dropped here.
  const limited = limit !== undefined && limit <= LARGEST_LIMIT && idFields.length === 0;
  const soql = whole.soql + (limited ? ` LIMIT ${limit}` : "");
  if (!singly && encodedSize(soql) <= MAX_ENCODED_BYTES) return [{ ...whole, soql }];

  const selected = [...wanted, ...lists.map(({ field }) => field), ...(fields.Id ? ["Id"] : [])];
  const maxBytes = driver ? MAX_ENCODED_BYTES - encodedSize(write(selected, [{ ...driver, keys: [] }])) : 0;
  if (!driver?.keys.every(({ text }) => encodedSize(`${text},`) <= maxBytes)) {
    throw new Error(`the query of ${object} is too long for a URL: select fewer than ${wanted.length} of its fields`);
  }
  const unsent = lists.filter((list) => list !== driver);
  return split(driver, singly ? 0 : maxBytes).map((part) => statement(selected, [part], [part, ...unsent]));
}

// A record's id has 15 characters in reports and exports. The API adds three that encode which of them are capitals.

const SUFFIX_CHARACTERS = "ABCDEFGHIJKLMNOPQRSTUVWXYZ012345";

/** A regular expression for an id of 15 characters. */
export const SHORT_ID = "[a-zA-Z0-9]{15}";

/** The id in 18 characters, or undefined if `text` has the form of none. */
function fullId(text: string): string | undefined {
  if (!/^[a-zA-Z0-9]{15}([A-Z0-5]{3})?$/.test(text)) return undefined;
  if (text.length > 15) return text;
  const capitals = (part: string) => [...part].reduce((bits, each, at) => bits | (Number(/[A-Z]/.test(each)) << at), 0);
  return text + [0, 5, 10].map((from) => SUFFIX_CHARACTERS[capitals(text.slice(from, from + 5))]).join("");
}

/** Both forms of an id. */
export function idFormsOf(id: string): string[] {
  const full = fullId(id);
  return full ? [full, full.slice(0, 15)] : [];
}
