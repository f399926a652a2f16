import type { SqlType } from "../protocol/sql-types.js";
import type { BuiltIn } from "./built-ins/built-in.js";
import type { Value } from "./values.js";

/** A table, as much of it as FOL needs. */
export interface Relation {
  /** Quoted, for SQL. */
  readonly sqlName: string;
  /** In a subscription, the name of the table as it was before the transaction. */
  readonly pastSqlName?: string | undefined;
  readonly shownName: string;
  readonly columns: readonly Readonly<{ name: string; type: SqlType; required: boolean }>[];
}

/** One declaration, known by identity: two quantifiers that use one name make two variables. */
export type Variable = Readonly<{ kind: "variable"; name: string; at: number }>;

/** A constant is a literal or a parameter. `shown` is for messages. */
export type Argument =
  Variable | Readonly<{ kind: "constant"; value: Value; shown: string }> | Readonly<{ kind: "wildcard" }>;

interface Node {
  /** The variables that it shares with what is around it. */
  readonly free: ReadonlySet<Variable>;
  /** Its text, with the parts of every AND sorted. Sorting by it makes the written order irrelevant. */
  readonly key: string;
}

interface Application extends Node {
  readonly args: readonly Argument[];
  readonly at: number;
}

export type TableAtom = Application & Readonly<{ kind: "table"; relation: Relation }>;
export type BuiltInAtom = Application & Readonly<{ kind: "built-in"; relation: BuiltIn }>;

/** An XOR keeps its two `sides`, as testing them is cheaper than testing its branches, which hold each side twice. */
export type Disjunction = Node &
  Readonly<{ kind: "or"; branches: readonly Conjunction[]; sides?: readonly [Conjunction, Conjunction] }>;

export type Negation = Node & Readonly<{ kind: "not"; body: Conjunction }>;

export type Part = TableAtom | BuiltInAtom | Disjunction | Negation;

/** The normal form of a formula: there are values of the parts' variables outside `free` that make all of them true. */
export type Conjunction = Node & Readonly<{ parts: readonly Part[] }>;

const freeIn = (nodes: readonly Node[]) => new Set(nodes.flatMap((node) => [...node.free]));
const listed = (word: string, nodes: readonly Node[]) => `(${word} ${nodes.map((node) => node.key).join(" ")})`;
const byKey = (a: Node, b: Node) => (a.key < b.key ? -1 : a.key > b.key ? 1 : 0);

export function only(part: Part): Conjunction {
  return { parts: [part], free: part.free, key: part.key };
}

export function and(members: readonly Conjunction[]): Conjunction {
  const parts = members.flatMap((member) => member.parts).sort(byKey);
  return { parts, free: freeIn(members), key: listed("and", parts) };
}

export function or(members: readonly Conjunction[]): Conjunction {
  const branches = members.flatMap((member) => {
    const [part, other] = member.parts;
    const nested = part?.kind === "or" && !part.sides && !other && part.free.size === member.free.size;
    return nested ? part.branches : [member];
  });
  const [first, second] = branches;
  if (first && !second) return first;
  return only({ kind: "or", branches, free: freeIn(branches), key: listed("or", branches) });
}

export function not(body: Conjunction): Conjunction {
  return only({ kind: "not", body, free: body.free, key: listed("not", [body]) });
}

/** A formula and its negation, both in normal form. */
export type Polarities = Readonly<{ holds: Conjunction; fails: Conjunction }>;

export function xor(left: Polarities, right: Polarities): Conjunction {
  const branches = [and([left.holds, right.fails]), and([left.fails, right.holds])];
  const sides = [left.holds, right.holds] as const;
  return only({ kind: "or", branches, sides, free: freeIn(sides), key: listed("xor", sides) });
}

/** A variable that one OR has to itself is quantified in each branch, so the branches need not agree on it. */
export function exists(variables: readonly Variable[], body: Conjunction): Conjunction {
  const uses = new Map(variables.map((variable) => [variable, 0]));
  for (const variable of body.parts.flatMap((part) => [...part.free])) {
    const count = uses.get(variable);
    if (count !== undefined) uses.set(variable, count + 1);
  }
  const members = body.parts.map((part) => {
    const own = [...part.free].filter((variable) => uses.get(variable) === 1);
    if (part.kind !== "or" || part.sides || own.length === 0) return only(part);
    const usedIn = (branch: Conjunction) => own.filter((variable) => branch.free.has(variable));
    return or(part.branches.map((branch) => exists(usedIn(branch), branch)));
  });
  return { ...and(members), free: new Set([...body.free].filter((variable) => !uses.has(variable))) };
}
