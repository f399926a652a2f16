import { assertNever } from "../protocol/errors.js";
import { type BuiltIn, builtIn } from "./built-ins/built-in.js";
import {
  type Argument,
  and,
  type Conjunction,
  exists,
  not,
  only,
  or,
  type Polarities,
  type Relation,
  type Variable,
  xor,
} from "./formula.js";
import { CompileError, type FolQuery, foldName, type Name, type Term, type Wff } from "./syntax.js";
import { compare, literalValue } from "./values.js";

export interface NormalQuery {
  readonly head: readonly Variable[];
  readonly body: Conjunction;
  /** What `?1`, `?2`, ... are called, in order of first use. */
  readonly parameterNames: string[];
}

/** `state` is set inside START and PREVIOUSLY. */
type Scope = Readonly<{ own: ReadonlyMap<string, Variable>; outer?: Scope | undefined; state?: State | undefined }>;
type State = "past" | "present";
type Resolve = (name: Name) => Relation | BuiltIn;

const variableOf = (name: string, at: number): Variable => ({ kind: "variable", name: name.toUpperCase(), at });
const negated = ({ holds, fails }: Polarities): Polarities => ({ holds: fails, fails: holds });
const withNegation = (holds: Conjunction): Polarities => ({ holds, fails: not(holds) });

function every(members: readonly Polarities[]): Polarities {
  return { holds: and(members.map(({ holds }) => holds)), fails: or(members.map(({ fails }) => fails)) };
}

/** Resolves variables, checks the number of arguments, and moves each NOT in as far as an atom or a quantifier. */
export function normalize(query: FolQuery, resolve: Resolve, allowParameters: boolean, twoStates = false): NormalQuery {
  const parameters = new Map<string, Readonly<{ name: string; argument: Argument }>>();

  function parameter({ text, at }: Name): Argument {
    const name = text.replace(/^[?:](?=.)/, "").toUpperCase();
    if (!allowParameters) {
      const remedy = "list it before s.t., quantify it with E, or prepare the query and give it as a parameter";
      throw new CompileError(at, `the variable ${text.toUpperCase()} is not declared; ${remedy}`);
    }
    const value = { sql: `?${parameters.size + 1}`, sort: "any" } as const;
    const known = parameters.get(foldName(name)) ?? { name, argument: { kind: "constant", value, shown: name } };
    parameters.set(foldName(name), known);
    return known.argument;
  }

  function argumentOf(term: Term, scope: Scope): Argument {
    if (term.kind === "wildcard") return term;
    if (term.kind === "name") return lookUp(foldName(term.text), scope) ?? parameter(term);
    const shown = term.kind === "string" ? JSON.stringify(term.text) : term.text;
    return { kind: "constant", value: literalValue(term), shown };
  }

  function visit(wff: Wff, scope: Scope): Polarities {
    switch (wff.kind) {
      case "atom": {
        const relation = scope.state === "past" ? inThePast(resolve(wff.relation)) : resolve(wff.relation);
        const args = wff.terms.map((term) => argumentOf(term, scope));
        return withNegation(atom(wff.relation, relation, args));
      }
      case "and":
        return every(wff.parts.map((part) => visit(part, scope)));
      case "or":
        return negated(every(wff.parts.map((part) => negated(visit(part, scope)))));
      case "not":
        return negated(visit(wff.body, scope));
      case "implies":
        return negated(every([visit(wff.left, scope), negated(visit(wff.right, scope))]));
      case "xor":
      case "equiv": {
        const [left, right] = [visit(wff.left, scope), visit(wff.right, scope)];
        const differ = { holds: xor(left, right), fails: xor(left, negated(right)) };
        return wff.kind === "xor" ? differ : negated(differ);
      }
      case "exists":
      case "all": {
        const own = declare(wff.variables);
        const body = visit(wff.body, { own, outer: scope, state: scope.state });
        if (own.size === 0) return body;
        const some = withNegation(exists([...own.values()], wff.kind === "all" ? body.fails : body.holds));
        return wff.kind === "all" ? negated(some) : some;
      }
      case "previously":
      case "start": {
        const word = wff.kind.toUpperCase();
        const reason = "compares two states, so only a subscription can use it; poll the query to be told of changes";
        if (!twoStates) throw new CompileError(wff.at, `${word} ${reason}`);
        if (scope.state) throw new CompileError(wff.at, `${word} cannot be inside START or PREVIOUSLY`);
        if (wff.kind === "previously") return visit(wff.body, { ...scope, state: "past" });
        return withNegation(start(wff.body, scope, wff.at));
      }
      default:
        return assertNever(wff);
    }
  }

  /** What holds in one state and not in the other. The side that can bind the variables does. */
  function start(wff: Wff, scope: Scope, at: number): Conjunction {
    const now = visit(wff, { ...scope, state: "present" });
    if (readsRows(now.holds)) return and([now.holds, notInState(wff, "holds", { ...scope, state: "past" }, at)]);
    const before = visit(wff, { ...scope, state: "past" });
    return and([before.fails, notInState(wff, "fails", { ...scope, state: "present" }, at)]);
  }

  /**
   * The condition that the formula does not give the same values in this state. A plain NOT would find every row with a
   * NULL new, as NULL matches nothing. So the formula binds variables of its own, and those are compared as the rows of
   * a set are.
   */
  function notInState(wff: Wff, polarity: keyof Polarities, scope: Scope, at: number): Conjunction {
    const { free } = visit(wff, scope)[polarity];
    const copies = [...visible(scope)]
      .filter(([, variable]) => free.has(variable))
      .map(([key, variable]) => ({ key, variable, copy: { ...variable } }));
    const own = new Map(copies.map(({ key, copy }) => [key, copy]));
    const again = visit(wff, { own, outer: scope, state: scope.state })[polarity];
    const name: Name = { kind: "name", namespace: undefined, text: SAME.name, escaped: false, at };
    const same = copies.map(({ variable, copy }) => atom(name, SAME, [copy, variable]));
    return not(exists([...own.values()], and([again, ...same])));
  }

  if (query.kind === "name") {
    const relation = resolve(query);
    const head = columnsOf(relation).map((name) => variableOf(name, query.at));
    return { head, body: atom(query, relation, head), parameterNames: [] };
  }
  const own = declare(query.head);
  // A subscription reports the rows that are added to its answer, so a START around all of it needs no second state.
  const started = twoStates && query.body.kind === "start" && visit(query.body.body, { own, state: "present" }).holds;
  const body = started && readsRows(started) ? started : visit(query.body, { own }).holds;
  return { head: [...own.values()], body, parameterNames: [...parameters.values()].map(({ name }) => name) };
}

function declare(names: readonly Name[]): Map<string, Variable> {
  const variables = new Map<string, Variable>();
  for (const { text, at } of names) {
    if (variables.has(foldName(text))) throw new CompileError(at, `the variable ${text.toUpperCase()} is listed twice`);
    variables.set(foldName(text), variableOf(text, at));
  }
  return variables;
}

function lookUp(key: string, scope: Scope | undefined): Variable | undefined {
  return scope && (scope.own.get(key) ?? lookUp(key, scope.outer));
}

function visible(scope: Scope | undefined): Map<string, Variable> {
  return new Map(scope ? [...visible(scope.outer), ...scope.own] : []);
}

function columnsOf(relation: Relation | BuiltIn): string[] {
  return ("modes" in relation ? relation.args : relation.columns).map(({ name }) => name);
}

function atom(name: Name, relation: Relation | BuiltIn, args: readonly Argument[]): Conjunction {
  const shownName = "modes" in relation ? relation.name : relation.shownName;
  const columns = columnsOf(relation);
  if (args.length !== columns.length) {
    const count = `${columns.length} argument${columns.length === 1 ? "" : "s"}`;
    const hint = args.length < columns.length ? "; write $ for one that does not matter" : "";
    throw new CompileError(name.at, `${shownName} takes ${count} (${columns.join(", ")}), not ${args.length}${hint}`);
  }
  const shown = args.map((arg) => (arg.kind === "variable" ? arg.name : arg.kind === "constant" ? arg.shown : "$"));
  const free = new Set(args.filter((arg) => arg.kind === "variable"));
  const node = { args, at: name.at, free, key: `(${[shownName, ...shown].join(" ")})` };
  return only("modes" in relation ? { ...node, kind: "built-in", relation } : { ...node, kind: "table", relation });
}

/** Equality in which NULL is NULL. No query can name it. */
const SAME: BuiltIn = {
  ...builtIn(
    "same",
    { a: "any", b: "any" },
    { given: ["a", "b"], solve: ({ a, b }) => ({ where: [`(${compare(a, "IS NOT DISTINCT FROM", b)})`] }) },
    { given: ["b"], solve: ({ b }) => ({ values: { a: b } }) },
  ),
  takesNull: true,
};

/** The relation as it was before the transaction. A built-in one never changes. */
function inThePast(relation: Relation | BuiltIn): Relation | BuiltIn {
  if ("modes" in relation) return relation;
  if (!relation.pastSqlName) throw new Error(`${relation.shownName} has no past`);
  return { ...relation, sqlName: relation.pastSqlName };
}

/** Whether the formula can hold only where some table has a row, and so can bind variables from it. */
function readsRows({ parts }: Conjunction): boolean {
  return parts.some((part) => part.kind === "table" || (part.kind === "or" && part.branches.every(readsRows)));
}
