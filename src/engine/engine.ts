import { mkdir, mkdtemp, realpath, rm, statfs } from "node:fs/promises";
import { join, resolve } from "node:path";
import type { Connector } from "../connectors/connector.js";
import { Database } from "../duckdb/database.js";
import { hideWorkPaths } from "../duckdb/work-paths.js";
import { ErrorCode, messageOf, RpcError } from "../protocol/errors.js";
import type { QueryText, TableListing } from "../protocol/types.js";
import { PLANNING_OPTIMIZERS } from "../sql/serialized-plan.js";
import { DEFAULT_SQL_DEPTH } from "../sql/size.js";
import { untilAborted } from "../util/abort.js";
import type { BindRequest } from "./binding/bind-query.js";
import { Bindings } from "./binding/binding-cache.js";
import type { TypeHints } from "./binding/parameter-types.js";
import type { BoundQuery } from "./binding/placeholders.js";
import { Catalog, type FoundTable, type NamePart } from "./catalog/catalog.js";
import { pinnedFinder, type ResolvedTable, recordingFinder, type TableFinder } from "./catalog/resolution.js";
import { ActiveConnectors } from "./connectors/active-connectors.js";
import { DiskBudget } from "./disk-budget.js";
import type { Watcher } from "./execution/query-runner.js";
import { readTable, type TableRead } from "./execution/read-table.js";
import type { Environment } from "./execution/run.js";
import { type BoundCondition, PastTables } from "./past-tables.js";
import { Plans } from "./planner/plan-cache.js";
import { createStatement, type StatementEnvironment } from "./prepared-statement.js";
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
  watcher?(environment: Environment): Watcher;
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
  readonly #environment: StatementEnvironment;
  readonly #bindings: Bindings;
  readonly #workDir: string;
  readonly #stopHiding: () => void;

  private constructor(
    settings: EngineSettings,
    connectors: ActiveConnectors,
    environment: Environment,
    workDir: string,
  ) {
    this.connectors = connectors;
    this.#settings = settings;
    this.#environment = { ...environment, plans: new Plans(), watcher: settings.watcher?.(environment) };
    this.#bindings = new Bindings(environment.binder);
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
    const disk = new DiskBudget(settings.diskLimitBytes ?? (await mostOfFreeSpace(workDir)));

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
    return this.#onceOpen(async () => {
      const { catalog } = this.#environment;
      const resolved = [...(options.resolved ?? [])];
      const finder = options.resolved ? pinnedFinder(catalog, resolved) : recordingFinder(catalog, resolved);
      const bound = await this.#bind(query, options, finder, signal);
      return { ...(await createStatement(bound, options.use, this.#environment, signal)), resolved };
    }, signal);
  }

  async #onceOpen<T>(resolve: () => Promise<T>, signal: AbortSignal): Promise<T> {
    for (;;) {
      const opening = this.connectors.opening();
      try {
        return await resolve();
      } catch (error) {
        const tries = [...opening].filter(([name]) => mayBeForWantOf(name, error)).map(([, outcome]) => outcome);
        if (tries.length === 0) throw error;
        await untilAborted(Promise.race(tries), signal);
      }
    }
  }

  /** The table that a dotted name reaches, as it would in a query. */
  findTable(name: readonly NamePart[], signal: AbortSignal): Promise<FoundTable> {
    return this.#onceOpen(() => this.#environment.catalog.find(name, undefined, signal), signal);
  }

  /** The rows of one table, straight from the source that `request` names. */
  readTable(request: TableRead, signal: AbortSignal): AsyncGenerator<readonly JsonRow[], void> {
    return readTable(request, this.#environment, signal);
  }

  /** Checks a subscription's condition. In FOL, it may also read its tables as they were before a transaction. */
  prepareCondition(query: QueryText, signal: AbortSignal): Promise<BoundCondition> {
    return this.#onceOpen(async () => {
      const { catalog } = this.#environment;
      const past = new PastTables(catalog);
      const bound = await this.#bind(query, { use: "watched" }, catalog, signal, past);
      const [parameter] = bound.parameters;
      if (parameter) throw new RpcError(ErrorCode.invalidQuery, `a subscription has no value for ${parameter.name}`);
      const statement = await createStatement(bound, "watched", this.#environment, signal);
      return { bound: await statement.bind([], signal), isPast: (table) => past.isPast(table) };
    }, signal);
  }

  listTables(signal: AbortSignal): Promise<TableListing[]> {
    return this.#environment.catalog.listTables(signal);
  }

  async close(): Promise<void> {
    await this.connectors.close();
    await Promise.all([this.#environment.database.close(), this.#environment.binder.close()]);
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
    const bind = (sql: Pick<BindRequest, "sql" | "parameterNames" | "maxDepth">) =>
      this.#bindings.bind({ ...sql, namespace, use, typeHints: parameterTypes, isTranslated }, past ?? catalog, signal);
    if (query.language === "fol") {
      const { folToSql } = await import("./binding/from-fol.js");
      const compiled = await folToSql(query, catalog, use !== "once" && !past, signal, maxFolDepth, past);
      return bind(compiled).catch((error: unknown) => {
        throw withoutPosition(error);
      });
    }
    if (dialect === "postgres") return bind({ sql: text, maxDepth: maxSqlDepth ?? DEFAULT_SQL_DEPTH });
    const { translateDialect, relocateError } = await import("../sql/dialects/translate.js");
    return bind({ sql: translateDialect(text, dialect, maxSqlDepth) }).catch((error: unknown) => {
      throw relocateError(error, text, dialect);
    });
  }
}

/** The error is that connector's, or of a table that no connector has. */
function mayBeForWantOf(connector: string, error: unknown): boolean {
  const data = error instanceof RpcError ? error.data : undefined;
  return data?.connector === undefined ? data?.table !== undefined : data.connector === connector;
}

/** For an error in SQL that the user never saw. */
function withoutPosition(error: unknown): unknown {
  if (!(error instanceof RpcError) || error.data?.position === undefined) return error;
  const { position, line, column, ...data } = error.data;
  return new RpcError(error.code, error.message.replace(` (line ${line}, column ${column})`, ""), data);
}

/** As DuckDB does for its spills. Some file systems do not tell. */
async function mostOfFreeSpace(folder: string): Promise<number> {
  const space = await statfs(folder).catch(() => undefined);
  return (space && Math.floor(0.9 * space.bavail * space.bsize)) || Number.POSITIVE_INFINITY;
}

function realRoot(root: string): Promise<string> {
  return realpath(root).catch((error: unknown) => {
    throw new Error(`the files root ${root} cannot be used: ${messageOf(error)}`);
  });
}
