import type { Value } from "../values.js";

/** A `number` has to be one. As `text`, any value is read as its text. `any` is passed as it is. */
export type ArgumentSort = "number" | "text" | "any";

/** What holds of a relation's arguments once those of a mode are known. */
export interface Outcome<Name extends string = string> {
  /** The other arguments. A NULL among them means that the relation does not hold. */
  readonly values?: Readonly<Partial<Record<Name, Value>>>;
  /** Conditions that must all be true. */
  readonly where?: readonly string[];
  /** A table function, whose one column is the one argument that is left. */
  readonly series?: string;
}

export interface Mode<Name extends string = string> {
  readonly given: readonly Name[];
  /** Gets the given arguments only. With NULL for any of them, the outcome must not hold. */
  solve(args: Readonly<Record<Name, Value>>): Outcome<Name>;
}

export interface BuiltIn {
  readonly name: string;
  readonly args: readonly Readonly<{ name: string; sort: ArgumentSort }>[];
  /** The first whose arguments are known is used. What it produces is compared with any others that are known. */
  readonly modes: readonly Mode[];
  /** The relation can produce many rows, so any other way of binding its variable is better. */
  readonly enumerates?: boolean;
  /** The relation produces one of several values that it would accept, as "3-4" for "03:04", so it had better test. */
  readonly picksOne?: boolean;
  /** The relation holds of NULL, and produces a value only where nothing else can. */
  readonly takesNull?: boolean;
}

export const pickingOne = (relation: BuiltIn): BuiltIn => ({ ...relation, picksOne: true });

export function builtIn<Name extends string>(
  name: string,
  args: Readonly<Record<Name, ArgumentSort>>,
  ...modes: Mode<NoInfer<Name>>[]
): BuiltIn {
  return { name, args: Object.entries<ArgumentSort>(args).map(([name, sort]) => ({ name, sort })), modes };
}

/** A relation of two arguments that only tests. */
export function test(name: string, sort: ArgumentSort, holds: (a: Value, b: Value) => string): BuiltIn {
  return builtIn(name, { a: sort, b: sort }, { given: ["a", "b"], solve: ({ a, b }) => ({ where: [holds(a, b)] }) });
}
