// PostgreSQL's functions, as macros that a query's calls are renamed to (see `sql/postgres/calls.ts`). They hide nothing,
// so our own statements and DuckDB's macros keep DuckDB's meaning. A macro's name says all about it.
import { quoteName } from "../../quote.js";
import type { Macro } from "../macro.js";
import { ARRAYS } from "./arrays.js";
import { bind, type Definition, forms } from "./definition.js";
import { format } from "./format.js";
import { JSON_FUNCTIONS } from "./json.js";
import { NUMBERS } from "./numbers.js";
import { REGEXP } from "./regexp.js";
import { TEXT } from "./text.js";
import { TIME } from "./time.js";

const DEFINITIONS: ReadonlyMap<string, Definition> = new Map(
  Object.entries({
    ...TEXT,
    ...REGEXP,
    ...NUMBERS,
    ...TIME,
    ...ARRAYS,
    ...JSON_FUNCTIONS,
    format,
    "every/bool_and": forms(String),
  }),
);

/** PostgreSQL's limit on arguments. With the next limit, it bounds the number of macros. */
const MAX_ARGUMENTS = 100;
/** A call with more arguments computes either all of them first, or none. */
const MAX_CHOSEN = 5;

/** `"pg:KEY:SHAPE"`. The shape has `a` for an argument that is put in as it is, and `v` for one computed first. */
export const MACRO_NAME = /"pg:([a-z_/]+):([av]*)"/g;

const parametersOf = (count: number) => Array.from({ length: count }, (_, at) => `"argument ${at + 1}"`);

export const isDefined = (key: string) => DEFINITIONS.has(key);

/** The functions that give rows. */
export const ROW_FUNCTIONS = [...DEFINITIONS.keys()].flatMap((key) => /^(.+)\/list$/.exec(key)?.[1] ?? []);

/** How often the body has each argument. Undefined if there is no form for that many. */
export function usesOf(key: string, count: number): number[] | undefined {
  const parameters = count > MAX_ARGUMENTS ? undefined : parametersOf(count);
  const body = parameters && DEFINITIONS.get(key)?.(parameters);
  return body === undefined ? undefined : parameters?.map((parameter) => body.split(parameter).length - 1);
}

/** The macro's name, in quotes. `once` says for each argument whether it has to be computed just once. */
export function macroName(key: string, once: readonly boolean[]): string {
  const all = once.length > MAX_CHOSEN && once.includes(true);
  return quoteName(`pg:${key}:${once.map((each) => (each || all ? "v" : "a")).join("")}`);
}

/** Undefined unless `macroName` gives that name. */
export function macroNamed(key: string, shape: string): Macro | undefined {
  if (shape.length > MAX_ARGUMENTS || (shape.length > MAX_CHOSEN && /av|va/.test(shape))) return undefined;
  const parameters = parametersOf(shape.length);
  const body = (args: readonly string[]) => DEFINITIONS.get(key)?.(args);
  if (body(parameters) === undefined) return undefined;
  const values = Object.fromEntries(parameters.flatMap((each, at) => (shape[at] === "v" ? [[`v${at}`, each]] : [])));
  const whole = shape.includes("v")
    ? bind(values, (bound) => String(body(parameters.map((each, at) => bound[`v${at}`] ?? each))))
    : body(parameters);
  return [`pg:${key}:${shape}`, `(${parameters}) AS ${whole}`];
}
