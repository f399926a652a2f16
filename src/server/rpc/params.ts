import { z } from "zod";
import { ErrorCode, RpcError } from "../../protocol/errors.js";
import type { Context } from "../../service/context.js";
import type { Method } from "./dialect.js";

export * from "../schemas.js";

/** The SDK raises a `PolledQueryException` for these, as it does for a bad schedule. */
const POLL_CONTROLS: readonly unknown[] = ["report-initial", "report-unchanged", "delay"];

/**
 * A method that takes its parameters by name, or by position in the order of `shape`. Null counts as absent, and
 * unknown parameters are ignored. No error repeats a value, which might be a secret.
 */
export function method<Shape extends z.ZodRawShape>(
  shape: Shape,
  run: (params: z.output<z.ZodObject<Shape>>, context: Context) => unknown,
): Method {
  let schema: z.ZodObject<Shape> | undefined;
  return (given, context) => {
    const named: Record<string, unknown> = {};
    for (const [position, name] of Object.keys(shape).entries()) {
      const value = Array.isArray(given) ? given[position] : (given as Record<string, unknown> | undefined)?.[name];
      if (value != null) named[name] = value;
    }
    // Compiling a schema costs more than it saves, for an object that lives as long as one connection.
    schema ??= z.object(shape);
    const parsed = schema.safeParse(named, { jitless: true });
    if (parsed.success) return run(parsed.data, context);
    const { issues } = parsed.error;
    const problems = issues.map(({ path: [name], message }) => {
      return `"${String(name)}" ${String(name) in named ? message : "is missing"}`;
    });
    const isControl = issues.every(({ path }) => POLL_CONTROLS.includes(path[0]));
    throw new RpcError(isControl ? ErrorCode.schedule : ErrorCode.invalidParams, problems.join("; "));
  };
}
