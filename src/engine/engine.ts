import { mkdir, mkdtemp, realpath, rm, statfs } from "node:fs/promises";
import { join, resolve } from "node:path";
import type { Connector } from "../connectors/connector.js";
import { Database } from "../duckdb/database.js";
import { hideWorkPaths } from "../duckdb/error.js";
import { ErrorCode, messageOf, RpcError } from "../protocol/errors.js";
import type { QueryText, TableListing } from "../protocol/types.js";
import { PLANNING_OPTIMIZERS } from "../sql/serialized-plan.js";
import { DEFAULT_SQL_DEPTH } from "../sql/size.js";
import { untilAborted } from "../util/abort.js";
import type { BindRequest } from "./binding/bind-query.js";
import { BindingCache } from "./binding/binding-cache.js";
import type { BoundQuery } from "./binding/bound-query.js";
import type { TypeHints } from "./binding/parameter-types.js";
import { type BoundCondition, isPast, PastTables } from "./binding/past-tables.js";
import { Catalog, type FoundTable, type NamePart } from "./catalog/catalog.js";
import { pinnedFinder, type ResolvedTable, recordingFinder, type TableFinder } from "./catalog/resolution.js";
import { ActiveConnectors } from "./connectors/active-connectors.js";
import { DiskBudget } from "./disk-budget.js";
import type { Watcher } from "./execution/query-runner.js";
import { readTable, type TableRead } from "./execution/read-table.js";
import type { EngineDeps } from "./execution/run.js";
import { PlanCache } from "./planner/plan-run.js";
import { createStatement, type StatementDeps } from "./prepared-statement.js";
import type { JsonRow, Statement } from "./statement.js";

export interface EngineSettings {
  /** The engine keeps its temporary files in a folder of its own in here. */
  readonly dataDir: string;
  readonly filesRoots: readonly string[];
  /** What connectors may not read, even under a root. The data directory always is. */
  readonly hiddenPaths: readonly string[];
  readonly memoryLimitBytes?: number | undefined;
  readonly diskLimitBytes?: number | undefined;
  readonly maxSqlDepth?: number | undefined;
  readonly maxFolDepth?: number | undefined;

  /** Nothing can be activated but `connectors`, as they are. */
  readonly onlyConfigured?: boolean | undefined;
  readonly threads?: number | undefined;
  readonly maxJoinKeys?: number | undefined;
  readonly minRowsForJoinKeys?: number | undefined;
  /** The operator's connectors by name. */
  readonly connectors: Readonly<Record<string, Record<string, unknown>>>;
  /** Users' own kinds of connector. */
  readonly kinds: readonly Connector[];
  /** Makes what polls the queries. Without it, they can be run but not watched. */
  watcher?(deps: EngineDeps): Watcher;
  warn(message: string): void;
}

export interface PrepareOptions {
  /** A query for use `once` cannot have parameters. One that is `watched` breaks its ties the same way every time. */
  readonly use: BindRequest["use"];
  readonly parameterTypes?: TypeHints | undefined;
  /** The `resolved` of an earlier statement of the same query, whose tables, columns and types this one keeps. */
  readonly resolved?: readonly ResolvedTable[] | undefined;
}

/** Answers queries over the active connectors. */
export class Engine {
  readonly connectors: ActiveConnectors;
  readonly #settings: EngineSettings;
  readonly #deps: StatementDeps;
  readonly #bindings = new BindingCache();
  readonly #workDir: string;
  readonly #stopHiding: () => void;

  private constructor(settings: EngineSettings, connectors: ActiveConnectors, deps: EngineDeps, workDir: string) {
    this.connectors = connectors;
    this.#settings = settings;
    this.#deps = { ...deps, plans: new PlanCache(), watcher: settings.watcher?.(deps) };

    this.#workDir = workDir;
    this.#stopHiding = hideWorkPaths(workDir);
  }

  /** Also activates the configured connectors. */
  static async open(settings: EngineSettings): Promise<Engine> {
    const roots = await Promise.all(settings.filesRoots.map(realRoot));
    await mkdir(settings.dataDir, { recursive: true, mode: 0o700 });
    const dataDir = await realpath(settings.dataDir);
    const hidden = await Promise.all(settings.hiddenPaths.map((path) => realpath(path).catch(() => resolve(path))));
    const workDir = await mkdtemp(join(dataDir, "work-"));
    const scratchDir = join(workDir, "scratch");
    await mkdir(scratchDir);
    const disk = new DiskBudget(settings.diskLimitBytes ?? (await defaultDiskLimit(workDir)));

    const [database, binder] = await Promise.all([
      Database.open({
        directories: [scratchDir, ...roots],
        spillDirectory: join(workDir, "spill"),
        spillBytes: settings.diskLimitBytes,
        memoryBytes: settings.memoryLimitBytes,
        threads: settings.threads,
      }),
      Database.open({ optimizers: PLANNING_OPTIMIZERS, memoryBytes: settings.memoryLimitBytes, threads: 1 }),
    ]);
    const connectors = new ActiveConnectors({
      files: { roots, hidden: [dataDir, ...hidden] },
      database,
      scratchDir,
      kinds: settings.kinds,
      configured: settings.connectors,
      onlyConfigured: settings.onlyConfigured,
      warn: settings.warn,
    });
    const keys = { maxKeys: settings.maxJoinKeys ?? 50_000, minTableRows: settings.minRowsForJoinKeys ?? 1000 };
    const catalog = new Catalog(connectors);
    let files = 0;
    const scratchFile = () => join(scratchDir, `rows-${++files}`);
    const engine = new Engine(settings, connectors, { database, binder, catalog, scratchFile, keys, disk }, workDir);
    try {
      await connectors.start();
      return engine;
    } catch (error) {
      await engine.close();
      throw error;
    }
  }

  /** Checks a query and settles its tables and types. It reads no rows, but waits for a source that is still opening. */
  prepare(query: QueryText, options: PrepareOptions, signal: AbortSignal): Promise<Statement> {
    return this.#retryWhileOpening(async () => {
      const { catalog } = this.#deps;
      const resolved = [...(options.resolved ?? [])];
      const finder = options.resolved ? pinnedFinder(catalog, resolved) : recordingFinder(catalog, resolved);
      const bound = await this.#bind(query, options, finder, signal);
      return { ...(await createStatement(bound, options.use, this.#deps, signal)), resolved };
    }, signal);
  }

  async #retryWhileOpening<T>(resolve: () => Promise<T>, signal: AbortSignal): Promise<T> {
    for (;;) {
      const opening = this.connectors.opening();
      try {
        return await resolve();
      } catch (error) {
        const tries = [...opening].filter(([name]) => mayNeedConnector(name, error)).map(([, outcome]) => outcome);
        if (tries.length === 0) throw error;
        await untilAborted(Promise.race(tries), signal);
      }
    }
  }

  /** The table that a dotted name reaches, as it would in a query. */
  findTable(name: readonly NamePart[], signal: AbortSignal): Promise<FoundTable> {
    return this.#retryWhileOpening(() => this.#deps.catalog.find(name, undefined, signal), signal);
  }

  /** The rows of one table, straight from the source that `request` names. */
  readTable(request: TableRead, signal: AbortSignal): AsyncGenerator<readonly JsonRow[], void> {
    return readTable(request, this.#deps, signal);
  }

  /** Checks a subscription's condition. In FOL, it may also read its tables as they were before a transaction. */
  prepareCondition(query: QueryText, signal: AbortSignal): Promise<BoundCondition> {
    return this.#retryWhileOpening(async () => {
      const { catalog } = this.#deps;
      const bound = await this.#bind(query, { use: "watched" }, catalog, signal, new PastTables(catalog));
      const [parameter] = bound.parameters;
      if (parameter) throw new RpcError(ErrorCode.invalidQuery, `a subscription has no value for ${parameter.name}`);
      const statement = await createStatement(bound, "watched", this.#deps, signal);
      return { bound: await statement.bind([], signal), isPast };
    }, signal);
  }

  listTables(signal: AbortSignal): Promise<TableListing[]> {
    return this.#deps.catalog.listTables(signal);
  }

  async close(): Promise<void> {
    await this.connectors.close();
    await Promise.all([this.#deps.database.close(), this.#deps.binder.close()]);
    await rm(this.#workDir, { recursive: true, force: true, maxRetries: 3 });
    this.#stopHiding();
  }

  async #bind(
    query: QueryText,
    { use, parameterTypes }: PrepareOptions,
    catalog: TableFinder,
    signal: AbortSignal,
    past?: PastTables,
  ): Promise<BoundQuery> {
    const { maxSqlDepth, maxFolDepth } = this.#settings;
    const { query: text, dialect = "postgres", namespace } = query;
    const isTranslated = query.language === "fol" || dialect !== "postgres";
    const request = { namespace, use, typeHints: parameterTypes, isTranslated };
    const bind = (sql: Pick<BindRequest, "sql" | "parameterNames" | "maxDepth">) =>
      this.#bindings.bind({ ...sql, ...request }, past ?? catalog, this.#deps.binder, signal);
    if (query.language === "fol") {
      const { folToSql } = await import("./binding/from-fol.js");
      const compiled = await folToSql(query, catalog, use !== "once" && !past, signal, maxFolDepth, past);
      return bind(compiled).catch(throwWithoutPosition);
    }
    if (dialect === "postgres") return bind({ sql: text, maxDepth: maxSqlDepth ?? DEFAULT_SQL_DEPTH });
    const { translateDialect, relocateError } = await import("../sql/dialects/translate.js");
    return bind({ sql: translateDialect(text, dialect, maxSqlDepth) }).catch((error: unknown) => {
      throw relocateError(error, text, dialect);
    });
  }
}

/** Whether the error names that connector, or a table that no connector has. */
function mayNeedConnector(connector: string, error: unknown): boolean {
  const data = error instanceof RpcError ? error.data : undefined;
  return data?.connector === undefined ? data?.table !== undefined : data.connector === connector;
}

/** Drops the position of an error in generated SQL, which the user never saw. */
function throwWithoutPosition(error: unknown): never {
  if (!(error instanceof RpcError) || error.data?.position === undefined) throw error;
  const { position, line, column, ...data } = error.data;
  throw new RpcError(error.code, error.message.replace(` (line ${line}, column ${column})`, ""), data);
}

/** 90% of the free space, which is DuckDB's default for its spills. Some file systems do not report it. */
async function defaultDiskLimit(folder: string): Promise<number> {
  const space = await statfs(folder).catch(() => undefined);
  return (space && Math.floor(0.9 * space.bavail * space.bsize)) || Number.POSITIVE_INFINITY;
}

function realRoot(root: string): Promise<string> {
  return realpath(root).catch((error: unknown) => {
    throw new Error(`the files root ${root} cannot be used: ${messageOf(error)}`);
  });
}
