import { z } from "zod";
import { ErrorCode, RpcError } from "../../protocol/errors.js";
import { DIALECTS, INITIAL_REPORTS, LANGUAGES } from "../../protocol/types.js";
import type { Call, Method } from "./dialect.js";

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

/** The SDK raises a `PolledQueryException` for these, as it does for a bad schedule. */
const POLL_CONTROLS: readonly unknown[] = ["report-initial", "report-unchanged", "delay"];

/**
 * A method that takes its parameters by name, or by position in the order of `shape`. Null counts as absent, and
 * unknown parameters are ignored. No error repeats a value, which might be a secret.
 */
export function method<Shape extends z.ZodRawShape>(
  shape: Shape,
  run: (params: z.output<z.ZodObject<Shape>>, call: Call) => unknown,
): Method {
  let schema: z.ZodObject<Shape> | undefined;
  return (given, call) => {
    const named: Record<string, unknown> = {};
    for (const [position, name] of Object.keys(shape).entries()) {
      const value = Array.isArray(given) ? given[position] : (given as Record<string, unknown> | undefined)?.[name];
      if (value != null) named[name] = value;
    }
    // Compiling a schema costs more than it saves, for an object that lives as long as one connection.
    schema ??= z.object(shape);
    const parsed = schema.safeParse(named, { jitless: true });
    if (parsed.success) return run(parsed.data, call);
    const { issues } = parsed.error;
    const problems = issues.map(({ path: [name], message }) => {
      return `"${String(name)}" ${String(name) in named ? message : "is missing"}`;
    });
    const isControl = issues.every(({ path }) => POLL_CONTROLS.includes(path[0]));
    throw new RpcError(isControl ? ErrorCode.schedule : ErrorCode.invalidParams, problems.join("; "));
  };
}
