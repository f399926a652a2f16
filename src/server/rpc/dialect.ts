import type { Outbox } from "../../feed/outbox.js";
import type { Message } from "../../protocol/messages.js";
import type { Language, QueryText } from "../../protocol/types.js";
import type { Context } from "../../service/context.js";
import type { Limits } from "../../service/limits.js";
import type { Log } from "../../service/log.js";
import type { Service } from "../../service/service.js";
import type { QueryRequest } from "../../service/session.js";
import type { Gate } from "./gate.js";

type QueryParams = Partial<QueryText> & Pick<QueryText, "query">;

export type Method = (params: unknown, context: Context) => unknown;

/** What a connection provides to its dialect. */
export interface Link {
  readonly service: Service;
  readonly outbox: Outbox;
  readonly log: Log;
  readonly gate: Gate;
  readonly limits: Limits;
  /** Aborts the running requests that have this id. */
  cancel(id: unknown): void;
  /** Ends the connection, when there is no other way to tell the client of a failure. */
  hangUp(reason: unknown): void;
}

/** How one connection spells its messages. */
export interface Dialect {
  readonly methods: Readonly<Record<string, Method>>;
  /** Whether the replies to a JSON-RPC batch go out as one array. Otherwise each goes out alone. */
  readonly repliesInBatches: boolean;
  /** Sees each message before it is dispatched, with its text, and may change it. */
  receive(message: unknown, text: string): void;
  send(message: Message | readonly Message[]): void;
  /** The connection is about to end. */
  end(): void;
}

/** What `set-global-default` has set, for the queries of a connection that do not give their own. */
export class QueryDefaults {
  language: Language = "sql";
  sqlNamespace: string | undefined;
  readonly #respell: (sql: string) => string;

  /** `respell` turns the SQL of the connection's dialect into ours. */
  constructor(respell = (sql: string) => sql) {
    this.#respell = respell;
  }

  /** A namespace that is no connector's name, such as `AP5`, reaches every table. */
  queryOf({ query, language = this.language, namespace, dialect }: QueryParams): QueryText {
    if (language !== "sql") return { query, language, namespace, dialect };
    return { query: this.#respell(query), language, namespace: namespace ?? this.sqlNamespace, dialect };
  }

  requestOf(
    params: QueryParams & Pick<QueryRequest, "inputs"> & { "parameter-types"?: QueryRequest["parameterTypes"] },
  ): QueryRequest {
    return { query: this.queryOf(params), inputs: params.inputs, parameterTypes: params["parameter-types"] };
  }
}
