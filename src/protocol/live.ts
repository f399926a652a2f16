import type { ColumnListing, Language } from "./types.js";

// Times are ISO 8601 text in UTC.

/** The result of `execute` and `create-source`. */
export interface ExecuteResult {
  readonly type:
    | "CREATE SOURCE"
    | "CREATE STREAM"
    | "CREATE SINK"
    | "DROP SOURCE"
    | "DROP STREAM"
    | "DROP SINK"
    | "INSERT";
  /** The name of what was created, dropped or written to. */
  readonly object?: string;
  /** The rows that were inserted. */
  readonly rows?: number;
}

export const CHANGE_OPERATIONS = ["insert", "update", "upsert", "delete"] as const;
/** What a change does to its row. An `upsert` inserts it, or replaces the one that has its key. */
export type ChangeOperation = (typeof CHANGE_OPERATIONS)[number];

/** One column of a source. */
export interface SourceColumnListing extends ColumnListing {
  readonly nullable: boolean;
}

/** A table that takes pushed rows. */
export interface SourceListing {
  readonly name: string;
  readonly columns: readonly SourceColumnListing[];
  /** Empty if it has none. */
  readonly primaryKey: readonly string[];
  readonly watermarkColumn: string | null;
  /** How far the watermark stays behind the latest row. */
  readonly watermarkDelaySeconds: number | null;
  /** Null until a row or a call has set it. */
  readonly watermark: string | null;
  readonly retentionSeconds: number | null;
  readonly rows: number;
  /** The statement that would create it. */
  readonly sql: string;
}

/** A named query that is kept current. */
export interface StreamListing {
  readonly name: string;
  readonly columns: readonly ColumnListing[];
  /** What follows `CREATE STREAM name AS`: its SELECT, and any WITH clause. */
  readonly sql: string;
  /** The tables that it reads. */
  readonly inputs: readonly string[];
  /** The period at which its polled tables are read again, if it was given one. */
  readonly refreshSeconds?: number | undefined;
  /** Whether it is maintained from changes rather than run again. */
  readonly incremental: boolean;
  readonly rows: number;
  /** Why it is not current. */
  readonly error?: string;
}

/** Where the deltas of a stream or a source are sent. */
export interface SinkListing {
  readonly name: string;
  readonly from: string;
  readonly type: "file" | "webhook";
  /** The file or the address, with no secret in it. */
  readonly target: string;
  /** The statement that created it, with no secret in it. */
  readonly sql: string;
  /** The number of the last delta that was delivered. */
  readonly delivered: number;
  /** The deltas that wait. */
  readonly pending: number;
  /** Why nothing is being delivered. */
  readonly error?: string;
}

/** A query that some client is running. */
export interface QueryListing {
  readonly id: number;
  /** A `query` runs once, and is listed until its last row is read. */
  readonly kind: "query" | "polled" | "live" | "subscription";
  readonly query: string;
  readonly language: Language;
  readonly columns: readonly ColumnListing[];
  readonly started: string;
  /** For a live query, whether it is maintained from changes rather than run again. */
  readonly incremental?: boolean;
}

/** While it is `stopped`, sources take no writes and sinks send nothing. It is `failed` while its log cannot be written. */
export type PipelineState = "running" | "stopped" | "failed";

/** The result of `pipeline-status`, `start-pipeline` and `shutdown-pipeline`. */
export interface PipelineStatus {
  readonly state: PipelineState;
  /** Whether there is a data directory. */
  readonly durable: boolean;
  /** The id of the last checkpoint. */
  readonly checkpoint: number | null;
  readonly error?: string;
}

/** What is counted for the whole pipeline, and for each source and stream, since the server started. */
export interface FlowMetrics {
  /** Changes that came in: from clients to a source, or from its tables to a stream. */
  readonly ingested: number;
  /** Rows that were added or deleted as a result. For the whole: by streams and live queries. */
  readonly emitted: number;
  /** Rows that came after their window had closed. */
  readonly dropped: number;
  /** Transactions. */
  readonly cycles: number;
  readonly uptimeSeconds: number;
  /** `ingested`, over the last ten seconds. */
  readonly eventsPerSecond: number;
  /** For a stream or the whole, the earliest of its sources'. */
  readonly watermark: string | null;
  /** The rows in its fullest buffer: of writes that wait, or of deltas that wait for a reader. */
  readonly buffered: number;
  readonly bufferSize: number;
  /** `buffered` as a part of `bufferSize`. */
  readonly bufferUse: number;
  /** Whether a buffer is full, so that writes wait. */
  readonly backpressure: boolean;
  /** An estimate. */
  readonly memoryBytes: number;
}

/** The metrics of one source or stream. */
export interface TableMetrics extends FlowMetrics {
  readonly name: string;
  readonly rows: number;
}

/** The result of `pipeline-metrics`. */
export interface PipelineMetrics extends FlowMetrics {
  readonly state: PipelineState;
  readonly memoryLimitBytes: number;
  readonly sources: readonly TableMetrics[];
  readonly streams: readonly TableMetrics[];
}

/** One node of the topology. A `table` belongs to a connector, and a `query` is named `query 7` after its id. */
export interface TopologyNode {
  readonly name: string;
  readonly kind: "source" | "stream" | "sink" | "table" | "query";
  readonly sql?: string;
}

/** The result of `pipeline-topology`. Every node comes after those that it reads. */
export interface Topology {
  readonly nodes: readonly TopologyNode[];
  readonly edges: readonly Readonly<{ from: string; to: string }>[];
}
