import { NEVER } from "../../util/abort.js";
import { nearest } from "../../util/nearest.js";
import type { ScanRequest, Source, SourceContext, TableName } from "../contract.js";
import { HttpClient } from "../http/client.js";
import { type Json, textAt, valueAt } from "../http/json.js";
import { itemsAt } from "../http/pages.js";
import { HttpError } from "../http/reply.js";
import { type TtlCache, ttlCache } from "../http/ttl-cache.js";
import { scanTable } from "../kit/scan.js";
import { defineTable, type TableDefinition, withAdvice } from "../kit/table.js";
import { supportOf, whereOf } from "../kit/where.js";
import { SettingsError } from "../settings.js";
import { authenticate } from "./auth.js";
import { apiName, type Field, fieldsOf } from "./fields.js";
import { readRecords } from "./records.js";
import { describeRestriction, meetsRestriction, needsKeys } from "./restrictions.js";
import type { SalesforceSettings } from "./settings.js";
import { type Selection, SHORT_ID, statementsOf } from "./soql.js";

/** Makes the kit's tables on first use, whereas `defineConnector` wants them all at the start. */
export async function openSalesforce(config: SalesforceSettings, context: SourceContext): Promise<Source> {
  const { authenticator, instance } = await authenticate(config, context.signal);
  const http = new HttpClient({
    baseUrl: `${instance}/services/data/v${config.apiVersion}.0`,
    limits: config,
    authenticator,
  });
  const org = new Org(http, config);
  await org.check(context.signal).catch((error: unknown) => {
    http.close();
    throw error;
  });
  return {
    listTables: (signal) => org.list(signal),
    describe: (name, signal) => org.describe(name, signal),
    support: (table, predicate) => supportOf(table as ObjectTable, predicate),
    keyAliases(table, column) {
      const field = Object.values((table as ObjectTable).fields).find(({ name }) => name === column);
      return field?.literal === "id" && field.filter ? SHORT_ID : undefined;
    },
    showScan: showSoql,
    read: async () => ({
      scan: (request, signal) => scanTable(request.table as ObjectTable, config, request, signal),
      close: async () => {},
    }),
    close: async () => http.close(),
  };
}

interface ObjectTable extends TableDefinition {
  readonly fields: Readonly<Record<string, Field>>;
}

/** An estimate that makes the planner read a join's other side first, and send as many of its keys as it may. */
const TOO_MANY_TO_READ = 1e9;

const labelName = (object: Json) =>
  (textAt(object, "labelPlural") ?? "")
    .toLowerCase()
    .match(/[\p{L}\p{N}]+/gu)
    ?.join("_");

/** A label never takes a name from the object that has it, nor a custom object's label one from a standard object. */
function namesOf(objects: readonly Json[]): TableName[] {
  const isCustom = (object: Json) => apiName(object).includes("__");
  const own = new Set(objects.map((object) => apiName(object).toLowerCase()));
  const standard = new Set(objects.filter((object) => !isCustom(object)).map(labelName));
  return objects.map((object) => {
    const label = labelName(object);
    const free = label && !own.has(label) && !(isCustom(object) && standard.has(label));
    return { name: apiName(object), inDefaultSchema: true, aliases: free ? [label] : [] };
  });
}

/** An org's objects. There are often a thousand, so each is described only when it is used. */
class Org {
  readonly #http: HttpClient;
  readonly #config: SalesforceSettings;
  readonly #names: TtlCache<readonly TableName[]>;
  readonly #tables: TtlCache<ObjectTable | undefined>;

  /** The client's address ends with the API's version. */
  constructor(http: HttpClient, config: SalesforceSettings) {
    this.#http = http;
    this.#config = config;
    this.#names = ttlCache(config.schemaTtl);
    this.#tables = ttlCache(config.schemaTtl);
  }

  async list(signal: AbortSignal): Promise<readonly TableName[]> {
    const chosen = this.#config.objects?.map((name) => name.toLowerCase());
    return (await this.#listAll(signal)).filter(({ name }) => chosen?.includes(name.toLowerCase()) ?? true);
  }

  /** Fails unless the org can be read, and has the objects that the settings name. */
  async check(signal: AbortSignal): Promise<void> {
    const names = (await this.#listAll(signal)).map(({ name }) => name);
    const problems = (this.#config.objects ?? [])
      .filter((wanted) => !names.some((name) => name.toLowerCase() === wanted.toLowerCase()))
      .map((wanted) => {
        const meant = nearest(wanted, names);
        return `"objects": ${wanted} is not an object that can be queried${meant ? ` (did you mean ${meant}?)` : ""}`;
      });
    if (problems.length > 0) throw new SettingsError(problems);
  }

  describe(name: TableName, signal: AbortSignal): Promise<ObjectTable | undefined> {
    return this.#tables.get(name.name, () => this.#describe(name), signal);
  }

  #listAll(signal: AbortSignal): Promise<readonly TableName[]> {
    const load = async () => {
      const objects = itemsAt(await this.#http.get(this.#http.url("/sobjects"), NEVER), ["sobjects"]);
      return namesOf(objects.filter((object) => valueAt(object, ["queryable"]) !== false));
    };
    return this.#names.get("", load, signal);
  }

  async #describe({ name, aliases }: TableName): Promise<ObjectTable | undefined> {
    const url = this.#http.url(`/sobjects/${encodeURIComponent(name)}/describe`);
    const reply = await this.#http.get(url, NEVER).catch((error: unknown) => {
      if (!(error instanceof HttpError && error.code === "NOT_FOUND")) throw error;
    });
    if (!reply) return undefined;
    const fields = fieldsOf(itemsAt(reply, ["fields"]), this.#config);
    const filters = Object.entries(fields).flatMap(([key, { filter }]) => (filter ? [[key, filter]] : []));
    const table = defineTable({
      name,
      aliases,
      description:
        [textAt(reply.body, "labelPlural"), describeRestriction(name)].filter(Boolean).join(": ") || undefined,
      estimatedRows: needsKeys(name) ? TOO_MANY_TO_READ : undefined,
      columns: fields,
      filters: Object.fromEntries(filters),
      rows: ({ where, columns, limit, signal }) =>
        this.#read({ object: name, fields, wanted: columns, where: where as Selection["where"], limit }, signal),
    });
    const advice = '"numbers": "double" reads it';
    return { ...withAdvice(table, ({ type }) => (type.startsWith("DECIMAL") ? advice : undefined)), fields };
  }

  /** A field or an object that Salesforce no longer knows drops the cached description. */
  async *#read(selection: Selection, signal: AbortSignal) {
    const name = selection.object;
    try {
      yield* readRecords(this.#http, selection, signal);
    } catch (error) {
      if (error instanceof HttpError && /^INVALID_(FIELD|TYPE)$/.test(error.code ?? "")) this.#tables.delete(name);
      throw error;
    }
  }
}

const NOTHING = "nothing, since no row can match";

/** The SOQL of a scan, for `explain`. */
function showSoql(request: ScanRequest): string {
  const table = request.table as ObjectTable;
  const [where, limit] = [whereOf(table, request), request.limit];
  if (!where) return NOTHING;
  if (!meetsRestriction(table.name, where)) return `the keys of a join, since ${describeRestriction(table.name)}`;
  const wanted = request.columns.flatMap(({ name }) => table.columns.find((each) => each.name === name)?.key ?? []);
  const [first, ...others] = statementsOf({ object: table.name, fields: table.fields, wanted, where, limit });
  if (!first) return NOTHING;
  return `${first.soql}${others.length > 0 ? `, and ${others.length} more with further keys` : ""}`;
}
