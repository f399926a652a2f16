// The schemas of values that requests and the configuration file share.
import { z } from "zod";
import { DIALECTS, INITIAL_REPORTS, LANGUAGES } from "../protocol/types.js";

const oneOf = <const T extends readonly string[]>(choices: T) =>
  z.enum(choices, `must be one of ${choices.map((choice) => `"${choice}"`).join(", ")}`);

export const text = z.string("must be a string");
export const flag = z.boolean("must be true or false");
export const handle = z.int("must be the number of a handle");
export const seconds = z.number("must be a number of seconds above 0").positive();
export const language = text.toLowerCase().pipe(oneOf(LANGUAGES));
export const initialReport = oneOf(INITIAL_REPORTS);
export const inputs = z.array(z.unknown(), "must be an array with a value for each parameter");
export const anything = z.unknown().optional();
export const rowCount = z.preprocess(
  (value) => (typeof value === "bigint" && value > 0 ? Number.MAX_SAFE_INTEGER : value),
  z.int("must be a whole number of rows, 0 or more").nonnegative(),
);

export const QUERY = { query: text, language: language.optional(), namespace: text.optional() };
export const DIALECT = { dialect: oneOf(DIALECTS).optional() };
export const BATCH = { limit: rowCount.optional(), timelimit: seconds.optional() };
export const PARAMETER_TYPES = {
  "parameter-types": z
    .union([z.array(text.nullable()), z.record(text, text.nullable())], "must be type names, in an array or by name")
    .optional(),
};
export const INPUTS = { inputs: inputs.optional(), ...PARAMETER_TYPES };
