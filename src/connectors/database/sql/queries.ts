import { sql } from "kysely";
import { columnsIn, type Expr, partsOf, uncast } from "../../../plan/expr.js";
import { type Needed, withColumnsOf } from "../../../plan/expressions.js";
import { expressionsOf, nodesOf, type Plan, type PlanOf, type Query } from "../../../plan/plan.js";
import { assertNever } from "../../../protocol/errors.js";
import { isFloat } from "../../../protocol/sql-types.js";
import { type DatabaseTable, type Dialect, refuse, type Sql, type Term } from "./dialect.js";
import { chain, ExpressionWriter, writeAggregate } from "./expressions.js";
import { type JoinEdge, joinEdgesOf, type QueryBlock, requireEfficientJoin, selectFrom } from "./query-block.js";
import { columnTerm, compileWithinLimits, findsByIndex, type Statement, tableName } from "./statement.js";

/** MySQL joins at most 61 tables and SQLite 64, counting those under views. */
const MAX_TABLES = 30;
/** A computed column is written out wherever it is used, so a chain of them can double at each step. */
const MAX_PARTS = 20_000;
/** PostgreSQL hashes the rows of an IN subquery only if they fit its working memory, and else reads them for each row. */
const MAX_MARK_ROWS = 50_000;

/** One statement with exactly the engine's answer to `query`. Throws `NotPushable` if there is no efficient one. */
export function queryStatement(dialect: Dialect, query: Query): Statement {
  return new QueryWriter(dialect).statement(query);
}

class QueryWriter {
  readonly #dialect: Dialect;
  readonly #tables: DatabaseTable[] = [];
  readonly #edges: JoinEdge[] = [];
  readonly #sizes = new Map<string, number>();
  readonly #constants = new Set<string>();
  #aliases = 0;

  constructor(dialect: Dialect) {
    this.#dialect = dialect;
  }

  statement({ plan, outputs }: Query): Statement {
    const block = this.#block(plan, withColumnsOf(outputs));
    const writer = this.#writer(block);
    if (outputs.length === 0) refuse("it has no columns");
    const list = outputs.map((output) => writer.output(output));
    const labelOf = (output: Expr) => (output.kind === "column" && writer.term(output).label) || "of the result";
    const needsNoIndex = !this.#edges.some((edge) => edge.indexed) && !this.#tables.some((table) => table.isView);
    return {
      text: compileWithinLimits(this.#dialect, selectFrom(block, list)),
      columns: outputs.map((output) => ({ label: labelOf(output), type: output.type })),
      tables: this.#tables,
      joinsWithoutIndex: this.#edges.length > 0 && needsNoIndex,
      findsByIndex: this.#tables.length === 1 && nodesOf(plan).some(filtersByIndex),
    };
  }

  #writer(...blocks: QueryBlock[]): ExpressionWriter {
    return new ExpressionWriter(this.#dialect, scopeOf(blocks));
  }

  #block(plan: Plan, above: Needed): QueryBlock {
    if (plan.kind === "project") return this.#project(plan, above);
    const needed = withColumnsOf(expressionsOf(plan), above);
    switch (plan.kind) {
      case "scan":
        return this.#scan(plan);
      case "select":
        return this.#select(plan, needed);
      case "join":
        return plan.type === "semi" || plan.type === "anti" ? this.#exists(plan, needed) : this.#outer(plan, needed);
      case "mark":
        return this.#mark(plan, needed);
      case "aggregate":
        return this.#aggregate(plan);
      case "sort":
        return this.#sort(plan, needed);
      case "limit":
        return this.#limit(plan, needed);
      case "union":
        return this.#union(plan, above);
      case "values":
      case "unnest":
        return refuse(`${plan.kind.toUpperCase()} stays with the engine`);
      case "opaque":
        return refuse(`only the engine can run ${plan.name}`);
      default:
        return assertNever(plan);
    }
  }

  /** The plan's rows in no order, ready for further clauses. */
  #open(plan: Plan, needed: Needed): QueryBlock {
    const block = this.#block(plan, needed);
    return block.slice ? this.#wrap(block, needed) : { ...block, order: undefined };
  }

  /** The block as a subquery in FROM. */
  #wrap(block: QueryBlock, needed: Needed): QueryBlock {
    const subquery = this.#subquery();
    for (const [id, term] of block.scope) {
      if (!needed.has(id)) continue;
      const { opaque, long, notNull, label, bare } = term;
      const value = subquery.add(term.sql);
      // A database looks through a subquery to the indexes under it, unless it has a LIMIT.
      const exposed = bare && !block.slice && { ...bare, sql: bare.sql === term.sql ? value : subquery.add(bare.sql) };
      subquery.scope.set(id, { sql: value, opaque, long, notNull, label, bare: exposed || undefined });
    }
    return subquery.of(selectFrom(block, subquery.list), block);
  }

  #subquery() {
    const alias = `t${++this.#aliases}`;
    const list: Sql[] = [];
    const scope = new Map<string, Term>();
    return {
      list,
      scope,
      add(value: Sql): Sql {
        const name = `c${list.length + 1}`;
        list.push(sql`${value} AS ${sql.id(name)}`);
        return sql.id(alias, name);
      },
      of: (select: Sql, { rows, single }: Pick<QueryBlock, "rows" | "single">): QueryBlock => ({
        from: [sql`(${select}) AS ${sql.id(alias)}`],
        where: [],
        scope,
        rows,
        single,
      }),
    };
  }

  #scan({ table, columns }: PlanOf<"scan">): QueryBlock {
    if (this.#tables.push(table as DatabaseTable) > MAX_TABLES) refuse(`it reads more than ${MAX_TABLES} tables`);
    const alias = `t${++this.#aliases}`;
    return {
      from: [sql`${tableName(table)} AS ${sql.id(alias)}`],
      where: [],
      scope: new Map(columns.map(({ as, name }) => [as.name, columnTerm(table, name, alias)])),
      rows: table.estimatedRows ?? Infinity,
      isTable: true,
    };
  }

  #project(plan: PlanOf<"project">, above: Needed): QueryBlock {
    const columns = plan.columns.filter(({ as }) => above.has(as.name));
    const exprs = columns.map(({ expr }) => expr);
    const input = this.#block(plan.input, withColumnsOf(exprs, above));
    const writer = this.#writer(input);
    const scope = new Map(input.scope);
    for (const { as, expr } of columns) {
      const sizes = partsOf(expr).map((part) => (part.kind === "column" && this.#sizes.get(part.name)) || 1);
      const size = sizes.reduce((total, each) => total + each);
      if (size > MAX_PARTS) refuse("an expression is too large");
      this.#sizes.set(as.name, size);
      if (this.#isConstant(expr)) this.#constants.add(as.name);
      scope.set(as.name, writer.term(expr));
    }
    return { ...input, scope, isTable: input.isTable && exprs.every((expr) => expr.kind === "column") };
  }

  #isConstant(expr: Expr): boolean {
    return columnsIn(expr).every((column) => this.#constants.has(column.name));
  }

  #conditions(blocks: QueryBlock[], conditions: readonly Expr[]): Sql[] {
    const writer = this.#writer(...blocks);
    return conditions.map((condition) => writer.value(condition));
  }

  #requireEfficientJoin(inputs: QueryBlock[], conditions: readonly Expr[], starts: Iterable<number>): JoinEdge[] {
    const edges = joinEdgesOf(inputs, conditions, this.#writer(...inputs));
    requireEfficientJoin(this.#dialect, inputs, edges, starts);
    this.#edges.push(...edges);
    return edges;
  }

  #select(plan: PlanOf<"select">, needed: Needed): QueryBlock {
    const inputs = plan.inputs.map((input) => this.#open(input, needed));
    if (inputs.length === 0) refuse("it reads no table");
    const where = [...inputs.flatMap((input) => input.where), ...this.#conditions(inputs, plan.where)];
    this.#requireEfficientJoin(inputs, plan.where, inputs.keys());
    return {
      from: inputs.flatMap((input) => input.from),
      where: where.length > 1 ? [chain("and", where)] : where,
      scope: scopeOf(inputs),
      rows: Math.max(...inputs.map((input) => input.rows)),
      single: inputs.every((input) => input.single),
      isTable: inputs.length === 1 && inputs[0]?.isTable,
    };
  }

  #exists(plan: PlanOf<"join">, needed: Needed): QueryBlock {
    const [left, right] = [this.#open(plan.left, needed), this.#open(plan.right, needed)];
    const where = [...right.where, ...this.#conditions([left, right], plan.on)];
    if (plan.on.length > 0) this.#requireEfficientJoin([left, right], plan.on, [0]);
    const exists = sql`${sql.raw(plan.type === "anti" ? "NOT " : "")}EXISTS (${selectFrom({ ...right, where }, [])})`;
    return { ...left, where: [...left.where, exists], isTable: false };
  }

  #outer(plan: PlanOf<"join">, needed: Needed): QueryBlock {
    const isFull = plan.type === "full";
    // A side that is padded with NULLs has to compute its columns before that, and a FULL JOIN filter before it too.
    const side = (input: Plan, padded: boolean) => {
      const block = this.#open(input, needed);
      const fits = isFull
        ? block.isTable && block.where.length === 0
        : padded
          ? block.isTable
          : block.from.length === 1;
      return fits ? block : this.#wrap(block, needed);
    };
    const [left, right] = [side(plan.left, isFull), side(plan.right, true)];
    const on = chain("and", [...this.#conditions([left, right], plan.on), ...right.where]);
    const edges = this.#requireEfficientJoin([left, right], plan.on, [0]);
    if (isFull && (!this.#dialect.hashesJoins || edges.length === 0 || edges.length < 2 * plan.on.length))
      refuse(`${this.#dialect.name} cannot run this FULL JOIN`);

    const scope = new Map(left.scope);
    for (const [id, term] of isFull ? scopeOf([left, right]) : right.scope) {
      scope.set(id, { ...term, notNull: false });
      this.#constants.delete(id);
    }
    const joined = sql`${sql.join(left.from)} ${sql.raw(isFull ? "FULL" : "LEFT")} JOIN ${sql.join(right.from)} ON ${on}`;
    return { from: [joined], where: left.where, scope, rows: Math.max(left.rows, right.rows) };
  }

  #mark(plan: PlanOf<"mark">, needed: Needed): QueryBlock {
    const [left, right] = [this.#open(plan.left, needed), this.#open(plan.right, needed)];
    const [condition, another] = plan.on;
    const reads = (expr: Expr, block: QueryBlock) => columnsIn(expr).every(({ name }) => block.scope.has(name));
    if (another || condition?.kind !== "compare" || condition.op !== "=") refuse("a subquery is not a plain IN");
    const [value, member] = reads(condition.args[0], left) ? condition.args : condition.args.toReversed();
    if (!value || !member || !reads(value, left) || !reads(member, right)) refuse("a subquery is not a plain IN");
    if (right.rows > MAX_MARK_ROWS) refuse(`a subquery may have too many rows for ${this.#dialect.name} to hash`);
    if (isFloat(value.type)) refuse(`${this.#dialect.name} may tell 0 from -0`);
    if (this.#dialect.missesNullMembers && !this.#writer(right).term(uncast(member)).notNull)
      refuse(`${this.#dialect.name} may overlook a NULL among a subquery's rows`);
    const members = selectFrom(right, [this.#writer(right).key(member)]);
    const mark = { sql: sql`(${this.#writer(left).key(value)} IN (${members}))` };
    return { ...left, scope: new Map([...left.scope, [plan.as.name, mark]]), isTable: false };
  }

  #aggregate(plan: PlanOf<"aggregate">): QueryBlock {
    const { groups, aggregates } = plan;
    const input = this.#open(plan.input, withColumnsOf(expressionsOf(plan)));
    const writer = this.#writer(input);
    const subquery = this.#subquery();
    for (const { as, expr } of groups) {
      if (isFloat(as.type)) refuse(`${this.#dialect.name} may group 0 and -0 in another way`);
      const { notNull, label } = writer.term(expr);
      subquery.scope.set(as.name, { sql: subquery.add(writer.key(expr)), notNull, label });
    }
    for (const aggregate of aggregates) {
      const value = subquery.add(writeAggregate(this.#dialect, writer, aggregate));
      const isCount = aggregate.name.startsWith("count");
      const { long, label } = (!isCount && aggregate.args[0] && writer.term(aggregate.args[0])) || {};
      subquery.scope.set(aggregate.as.name, { sql: value, notNull: isCount, long, label });
    }
    if (subquery.list.length === 0) subquery.add(sql`count(*)`);
    const single = groups.length === 0 || input.single;
    return subquery.of(selectFrom(input, subquery.list, groups.length), { rows: single ? 1 : input.rows, single });
  }

  #sort(plan: PlanOf<"sort">, needed: Needed): QueryBlock {
    const input = this.#open(plan.input, needed);
    const writer = this.#writer(input);
    // A constant orders nothing, and a number there would be taken for a column's position.
    const order = plan.keys
      .filter(({ expr }) => !this.#isConstant(expr))
      .map((key) => {
        const value = this.#dialect.ordered(writer.key(key.expr), key.expr.type);
        return this.#dialect.sortKey(value, key, !!writer.term(key.expr).notNull);
      });
    return { ...input, order };
  }

  #limit({ input, limit = Infinity, offset }: PlanOf<"limit">, needed: Needed): QueryBlock {
    const block = this.#block(input, needed);
    const rows = Math.min(limit, Math.max((block.slice?.limit ?? Infinity) - offset, 0));
    return {
      ...block,
      slice: { limit: rows, offset: (block.slice?.offset ?? 0) + offset },
      rows: Math.min(rows, block.rows),
      single: block.single || rows <= 1,
      isTable: false,
    };
  }

  #union({ branches, columns }: PlanOf<"union">, needed: Needed): QueryBlock {
    const subquery = this.#subquery();
    const wanted = (exprs: readonly Expr[]) => exprs.filter((_, at) => needed.has(columns[at]?.name ?? ""));
    const parts = branches.map(({ plan, outputs }) => {
      const block = this.#open(plan, withColumnsOf(wanted(outputs)));
      const writer = this.#writer(block);
      return { block, terms: wanted(outputs).map((output) => ({ ...writer.term(output), sql: writer.value(output) })) };
    });
    const [first, ...others] = parts;
    if (!first) refuse("it reads no table");
    for (const [at, column] of columns.filter(({ name }) => needed.has(name)).entries()) {
      const { sql: value = sql`NULL`, label } = first.terms[at] ?? {};
      const long = parts.some(({ terms }) => terms[at]?.long);
      subquery.scope.set(column.name, { sql: subquery.add(value), long, label });
    }
    const selects = others.map(({ block, terms }) =>
      selectFrom(
        block,
        terms.map((term) => term.sql),
      ),
    );
    const rows = parts.reduce((total, { block }) => total + block.rows, 0);
    return subquery.of(sql.join([selectFrom(first.block, subquery.list), ...selects], sql` UNION ALL `), { rows });
  }
}

function filtersByIndex(plan: Plan): boolean {
  const scan = plan.kind === "select" ? plan.inputs[0] : undefined;
  if (scan?.kind !== "scan") return false;
  const nameOf = (id: string) => scan.columns.find(({ as }) => as.name === id)?.name;
  return findsByIndex(scan.table as DatabaseTable, expressionsOf(plan), nameOf);
}

function scopeOf(blocks: readonly QueryBlock[]): Map<string, Term> {
  return new Map(blocks.flatMap((block) => [...block.scope]));
}
