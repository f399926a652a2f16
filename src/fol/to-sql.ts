import { quoteName } from "../duckdb/quote.js";
import { assertNever } from "../protocol/errors.js";
import { anyRow, type Block, blockWithin, copyOf, distinctRows, noRow } from "./block.js";
import type { ArgumentSort, Mode } from "./built-ins/built-in.js";
import type { Argument, BuiltInAtom, TableAtom, Variable } from "./formula.js";
import type { Plan, Step } from "./order.js";
import { boundedSql, budget, CompileError, MAX_SQL_LENGTH, MAX_STEPS, MAX_TABLE_READS } from "./syntax.js";
import { asText, compare, describe, TypeMismatch, typed, type Value } from "./values.js";

/**
 * An OR whose branches need earlier variables splits its SELECT into one for each branch. That keeps to plain joins,
 * which sources can run and keys can cross. It also multiplies the SELECTs, so past this many it is a LATERAL union.
 */
const MAX_SPLIT = 16;

/** No alias is one of `columnNames`: in a subquery, DuckDB would read `t1.x` as a field of the column `t1`. */
export function toSql(head: readonly Variable[], plan: Plan, columnNames: readonly string[]): string {
  const blocks = new Writer(new Set(columnNames.map((name) => name.toLowerCase()))).run(plan, [blockWithin()], false);
  return boundedSql(distinctRows(blocks, head, (at) => head[at]?.name ?? "").sql);
}

class Writer {
  #aliases = 0;
  readonly #taken: ReadonlySet<string>;
  readonly #read = budget(MAX_TABLE_READS, `it reads tables and ranges more than ${MAX_TABLE_READS} times`);
  readonly #work = budget(MAX_STEPS, "writing it as SQL takes too long");
  readonly #write = budget(4 * MAX_SQL_LENGTH, `its SQL would pass ${MAX_SQL_LENGTH} characters`);

  constructor(taken: ReadonlySet<string>) {
    this.#taken = taken;
  }

  /** Adds the plan to the blocks, whose union is its answer. With `testing`, only whether there is a row matters. */
  run(plan: Plan, start: readonly Block[], testing: boolean): readonly Block[] {
    let blocks = start;
    for (const step of plan) {
      if (step.kind === "union" && step.correlated && blocks.length * step.branches.length <= MAX_SPLIT) {
        blocks = step.branches.flatMap((branch) => this.run(branch, blocks.map(copyOf), testing));
      } else {
        for (const block of blocks) this.#add(step, block, testing);
      }
    }
    return blocks;
  }

  #within(plans: readonly Plan[], outer: Block | undefined, testing: boolean): Block[] {
    return plans.flatMap((plan) => {
      this.#work(1 + (outer?.bound.size ?? 0));
      return this.run(plan, [blockWithin(outer)], testing);
    });
  }

  #add(step: Step, block: Block, testing: boolean): unknown {
    this.#work(1);
    switch (step.kind) {
      case "table": {
        // Joined, a table that binds nothing would only multiply the rows that DISTINCT has to remove.
        const isTest =
          !testing && block.from.length > 0 && [...step.free].every((variable) => block.bound.has(variable));
        return isTest ? block.where.push(anyRow(this.#within([[step]], block, true))) : this.#addTable(step, block);
      }
      case "built-in":
        return explained(step.atom, step.atom.key, () => this.#addBuiltIn(step.atom, step.mode, block));
      case "not":
        return block.where.push(noRow(this.#within([step.body], block, true)));
      case "any":
        return block.where.push(anyRow(this.#within(step.branches, block, true)));
      case "xor":
        return block.where.push(step.sides.map((side) => `(${noRow(this.#within([side], block, true))})`).join(" <> "));
      case "union":
        return this.#addUnion(step, block);
      default:
        return assertNever(step);
    }
  }

  #addTable(atom: TableAtom, block: Block): void {
    const alias = this.#alias();
    this.#read(1);
    block.from.push(`${atom.relation.sqlName} AS ${alias}`);
    for (const [at, { name, type }] of atom.relation.columns.entries()) {
      const place = `the column ${name} of ${atom.key}`;
      explained(atom, place, () => this.#match(atom.args[at], typed(`${alias}.${quoteName(name)}`, type), block));
    }
  }

  #addBuiltIn({ relation, args }: BuiltInAtom, mode: Mode, block: Block): void {
    const inputs = relation.args.flatMap(({ name, sort }, at) => {
      const value = mode.given.includes(name) ? known(args[at], block) : undefined;
      return value ? [[name, asArgument(value, name, sort)] as const] : [];
    });
    const { values = {}, where = [], series } = mode.solve(Object.fromEntries(inputs));
    for (const condition of where) this.#require(condition, block);

    for (const [at, { name, sort }] of relation.args.entries()) {
      if (mode.given.includes(name)) continue;
      const value = series ? this.#addSeries(series, block) : values[name];
      if (!value) throw new Error(`${relation.name} does not produce ${name}`);
      const other = known(args[at], block);
      if (other) {
        this.#require(compare(sort === "text" && other.sort === "number" ? asText(other) : other, "=", value), block);
        continue;
      }
      if (!series && !value.literal && !relation.takesNull) this.#require(`${value.sql} IS NOT NULL`, block);
      this.#match(args[at], value, block);
    }
  }

  #addSeries(series: string, block: Block): Value {
    const alias = this.#alias();
    this.#read(1);
    block.from.push(`${series} AS ${alias}(n)`);
    return typed(`${alias}.n`, "BIGINT");
  }

  #addUnion({ branches, outputs, correlated }: Extract<Step, { kind: "union" }>, block: Block): void {
    const blocks = this.#within(branches, correlated ? block : undefined, false);
    const { sql, columns } = distinctRows(blocks, outputs, (at) => `c${at}`);
    const alias = this.#alias();
    block.from.push(`${correlated ? "LATERAL " : ""}(${sql}) AS ${alias}`);
    for (const [at, column] of columns.entries()) {
      const variable = outputs[at];
      if (!variable) continue;
      explained(variable, variable.name, () => this.#match(variable, { ...column, sql: `${alias}.c${at}` }, block));
    }
  }

  /** Binds the argument to the value, or compares the two if it has a value already. */
  #match(arg: Argument | undefined, value: Value, block: Block): void {
    const other = known(arg, block);
    if (other) this.#require(compare(value, "=", other), block);
    else if (arg?.kind === "variable") block.bound.set(arg, value);
  }

  #require(condition: string, block: Block): void {
    this.#write(condition.length);
    block.where.push(condition);
  }

  #alias(): string {
    do this.#aliases++;
    while (this.#taken.has(`t${this.#aliases}`));
    return `t${this.#aliases}`;
  }
}

function known(arg: Argument | undefined, block: Block): Value | undefined {
  if (arg?.kind === "constant") return arg.value;
  return arg?.kind === "variable" ? block.bound.get(arg) : undefined;
}

function asArgument(value: Value, name: string, sort: ArgumentSort): Value {
  boundedSql(value.sql);
  if (sort === "text") return asText(value);
  if (sort === "any" || value.sort === "any" || value.sort === "number") return value;
  throw new TypeMismatch(`its argument ${name} must be a number, and this is ${describe(value)}`);
}

function explained({ at }: { at: number }, place: string, work: () => void): void {
  try {
    work();
  } catch (error) {
    throw error instanceof TypeMismatch
      ? new CompileError(at, `wrong type in ${place.slice(0, 200)}: ${error.message}`)
      : error;
  }
}
