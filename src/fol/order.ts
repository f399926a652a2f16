import type { Mode } from "./built-ins/built-in.js";
import type { Argument, BuiltInAtom, Conjunction, Disjunction, Part, TableAtom, Variable } from "./formula.js";
import type { NormalQuery } from "./normalize.js";
import { budget, CompileError, MAX_STEPS } from "./syntax.js";

/** Steps in an order in which each has its inputs. A variable is bound by the first step that has it. */
export type Plan = readonly Step[];

export type Step =
  | TableAtom
  | Readonly<{ kind: "built-in"; atom: BuiltInAtom; mode: Mode }>
  | Readonly<{ kind: "not"; body: Plan }>
  | Readonly<{ kind: "xor"; sides: readonly Plan[] }>
  /** An OR that only tests, or with one branch an EXISTS. */
  | Readonly<{ kind: "any"; branches: readonly Plan[] }>
  /** An OR whose every branch binds `outputs`. If `correlated`, the branches read variables that are bound already. */
  | Readonly<{ kind: "union"; branches: readonly Plan[]; outputs: readonly Variable[]; correlated: boolean }>;

type Known = ReadonlySet<Variable>;

const isUnsafe = (result: unknown): result is Unsafe => typeof result === "function";

/**
 * Tables come first, so that a built-in tests a column rather than making values that have to be matched with it.
 * Among tables the widest is first, which leaves the others as mere tests.
 */
function rank(part: Part): number {
  if (part.kind === "table") return 1 / (1 + part.free.size);
  if (part.kind === "not") return 7;
  if (hasRange(part)) return 5;
  if (part.kind === "or") return 3;
  const { picksOne, takesNull, modes, args } = part.relation;
  if (takesNull) return 6.5;
  return picksOne ? 4 : modes.some((mode) => mode.given.length < args.length) ? 2 : 6;
}

function hasRange(part: Part): boolean {
  if (part.kind === "or") return (part.sides ?? part.branches).some(({ parts }) => parts.some(hasRange));
  return part.kind === "built-in" && part.relation.enumerates === true;
}

/**
 * The safety check. Binding a variable never stops a part from running, so taking any part that can run finds an
 * order if there is one. With none, the answer would be infinite or a table would lack an input, and this throws.
 */
export function order({ head, body }: NormalQuery): Plan {
  const spend = budget(MAX_STEPS, "finding an order for its relations takes too long");
  const solved = new Map<Conjunction, Map<string, Plan | Unsafe>>();

  function planOf(conjunction: Conjunction, outside: Known): Plan | Unsafe {
    const free = [...conjunction.free];
    spend(1 + free.length);
    const key = free.map((variable) => Number(outside.has(variable))).join("");
    const plans = solved.get(conjunction) ?? new Map<string, Plan | Unsafe>();
    const plan = plans.get(key) ?? search(conjunction, new Set(free.filter((variable) => outside.has(variable))));
    solved.set(conjunction, plans.set(key, plan));
    return plan;
  }

  function search({ parts, free }: Conjunction, known: Set<Variable>): Plan | Unsafe {
    const ranked = parts.map((part) => ({ part, rank: rank(part) })).sort((a, b) => a.rank - b.rank);
    const waiting = new Set(ranked.map(({ part }) => part));
    const steps: Placed[] = [];
    next: while (waiting.size > 0) {
      let obstacle: Unsafe | undefined;
      for (const part of waiting) {
        spend(1 + part.free.size);
        const step = stepOf(part, known);
        if (isUnsafe(step)) {
          obstacle ??= step;
          continue;
        }
        steps.push({ step, uses: part.free, binds: [...part.free].filter((variable) => !known.has(variable)) });
        waiting.delete(part);
        for (const variable of part.free) known.add(variable);
        continue next;
      }
      if (obstacle) return obstacle;
    }
    return withSemiJoins(steps, free);
  }

  function stepOf(part: Part, known: Known): Step | Unsafe {
    const given = (arg: Argument | undefined) =>
      arg?.kind === "constant" || (arg?.kind === "variable" && known.has(arg));
    if (part.kind === "table") {
      const lacking = part.relation.columns.findIndex((column, at) => column.required && !given(part.args[at]));
      return lacking < 0 ? part : tableLacks(part, lacking);
    }
    if (part.kind === "built-in") {
      const names = part.relation.args.filter((_, at) => given(part.args[at])).map(({ name }) => name);
      const mode = part.relation.modes.find((each) => each.given.every((name) => names.includes(name)));
      return mode ? { kind: "built-in", atom: part, mode } : builtInLacks(part, names);
    }
    const unbound = [...part.free].filter((variable) => !known.has(variable));
    if (part.kind === "or") return unbound.length > 0 ? unionOf(part, unbound, known) : testOf(part, known);
    const body = unbound[0]
      ? notBound(unbound[0], "NOT, A and the condition of IMPLIES only test values")
      : planOf(part.body, known);
    return isUnsafe(body) ? body : { kind: "not", body };
  }

  function plansOf(members: readonly Conjunction[], known: Known): Plan[] | Unsafe {
    const plans: Plan[] = [];
    for (const member of members) {
      const plan = planOf(member, known);
      if (isUnsafe(plan)) return plan;
      plans.push(plan);
    }
    return plans;
  }

  function testOf({ sides, branches }: Disjunction, known: Known): Step | Unsafe {
    const plans = plansOf(sides ?? branches, known);
    if (isUnsafe(plans)) return plans;
    return sides ? { kind: "xor", sides: plans } : { kind: "any", branches: plans };
  }

  function unionOf({ branches, free }: Disjunction, unbound: readonly Variable[], known: Known): Step | Unsafe {
    const partial = unbound.find((variable) => branches.some((branch) => !branch.free.has(variable)));
    if (partial) return notBound(partial, "an OR binds a variable only if every branch does");
    // Branches that bind every variable by themselves make a plain subquery, unless that means listing a range.
    if (branches.every((branch) => branch.free.size === free.size)) {
      const alone = plansOf(branches, new Set());
      if (!isUnsafe(alone) && (unbound.length === free.size || !alone.some(enumerates))) {
        return { kind: "union", branches: alone, outputs: [...free], correlated: false };
      }
    }
    const plans = plansOf(branches, known);
    return isUnsafe(plans) ? plans : { kind: "union", branches: plans, outputs: unbound, correlated: true };
  }

  function enumerates(plan: Plan): boolean {
    spend(plan.length);
    return plan.some((step) =>
      step.kind === "union"
        ? step.branches.some(enumerates)
        : step.kind === "built-in" && step.atom.relation.enumerates,
    );
  }

  const absent = head.find((variable) => !body.free.has(variable));
  const plan = absent ? notBound(absent, "the formula does not use it") : planOf(body, new Set());
  if (isUnsafe(plan)) throw plan();
  return plan;
}

/** A step, with the variables that it has and those of them that it is the first to have. */
export type Placed = Readonly<{ step: Step; uses: ReadonlySet<Variable>; binds: readonly Variable[] }>;

const addsRows = ({ step, binds }: Placed) =>
  binds.length > 0 && (step.kind !== "built-in" || step.atom.relation.enumerates);

/**
 * Steps that are tied together by variables outside `shared`, and bind none in it, only say that such values exist.
 * They become one test. Joined, each such group would multiply the rows, and one that shares nothing would square them.
 */
function withSemiJoins(steps: readonly Placed[], shared: ReadonlySet<Variable>): Plan {
  const parents = new Map<Placed, Placed>();
  const latest = new Map<Variable, Placed>();
  const lastOfGroup = (placed: Placed): Placed => {
    let last = placed;
    for (let next = parents.get(last); next; next = parents.get(last)) last = next;
    if (last !== placed) parents.set(placed, last);
    return last;
  };
  for (const placed of steps) {
    for (const variable of [...placed.uses].filter((variable) => !shared.has(variable))) {
      const last = lastOfGroup(latest.get(variable) ?? placed);
      if (last !== placed) parents.set(last, placed);
      latest.set(variable, placed);
    }
  }

  const groups = new Map<Placed, Placed[]>();
  for (const placed of steps.toReversed()) {
    const last = lastOfGroup(placed);
    if (last === placed) groups.set(last, []);
    groups.get(last)?.push(placed);
  }
  const bindsShared = ({ binds }: Placed) => binds.some((variable) => shared.has(variable));
  const tests = new Map(
    [...groups].filter(([, group]) => groups.size > 1 && group.some(addsRows) && !group.some(bindsShared)),
  );
  return steps.flatMap((placed): Step[] => {
    const group = tests.get(lastOfGroup(placed));
    if (!group) return [placed.step];
    return group[0] === placed ? [{ kind: "any", branches: [group.toReversed().map(({ step }) => step)] }] : [];
  });
}

/** Why a part cannot run yet. Most are dropped when another part binds the variable, so the message is made late. */
export type Unsafe = () => CompileError;

function notBound(variable: Variable, reason: string): Unsafe {
  return () => unboundError(variable, variable.at, reason);
}

function unboundError({ name }: Variable, at: number, reason: string): CompileError {
  const remedy = `bind it in the same AND, with a table that has it or with (= ${name} value)`;
  return new CompileError(at, `nothing binds ${name}: ${reason}; ${remedy}`);
}

function tableLacks({ relation, args, at }: TableAtom, index: number): Unsafe {
  return () => {
    const arg = args[index];
    const reason = `${relation.shownName} needs a value for its required column ${relation.columns[index]?.name}`;
    if (arg?.kind === "variable") return unboundError(arg, at, reason);
    return new CompileError(at, `${reason}; in place of $, write a constant or a variable that another relation binds`);
  };
}

function builtInLacks({ relation, args, at }: BuiltInAtom, known: readonly string[]): Unsafe {
  return () => {
    const names = relation.args.map(({ name }) => name);
    const producing = relation.modes.filter(({ given }) => given.length < names.length);
    const needs = producing.map(({ given }) => given.join(" and ")).join(", or ");
    const reason = `(${relation.name} ${names.join(" ")}) ${needs ? `needs ${needs}` : "only tests values"}`;
    const [fewest = []] = relation.modes
      .map(({ given }) => given.filter((name) => !known.includes(name)).map((name) => args[names.indexOf(name)]))
      .sort((a, b) => a.length - b.length);
    const variable = fewest.find((arg) => arg?.kind === "variable");
    return variable ? unboundError(variable, at, reason) : new CompileError(at, `${reason}, and $ gives it no value`);
  };
}
