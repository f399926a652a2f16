/**
 * The client SDK. Importing it loads no engine or driver.
 *
 * @packageDocumentation
 */

/// <reference lib="esnext.disposable" preserve="true" />

export type { CachedTableListing } from "../protocol/cache.js";
export type { ErrorData } from "../protocol/errors.js";
export type {
  ChangeOperation,
  ExecuteResult,
  FlowMetrics,
  PipelineMetrics,
  PipelineState,
  PipelineStatus,
  QueryListing,
  SinkListing,
  SourceColumnListing,
  SourceListing,
  StreamListing,
  TableMetrics,
  Topology,
  TopologyNode,
} from "../protocol/live.js";
export type { DecodeOptions } from "../protocol/records/decode.js";
export { type Field, type FieldOptions, field } from "../protocol/records/field.js";
export { defineRecord, type RecordOf, type RecordType } from "../protocol/records/record.js";
export type {
  ConnectorStatus,
  Distribution,
  NotReady,
  PollFigures,
  SchedulerStatus,
  ServerStatus,
  Traffic,
  TriggerFigures,
} from "../protocol/status.js";
export type { Detachment, TriggerListing } from "../protocol/triggers.js";
export type {
  ColumnListing,
  Dialect,
  Explanation,
  SignatureElement,
  TableListing,
  WireType,
} from "../protocol/types.js";
export type { RowChange } from "../protocol/updates.js";
export { CachedQuery, type CachedQueryOptions } from "./cached-query.js";
export { type ConnectOptions, type ExplainOptions, TriggerwareClient } from "./client.js";
export type { ClientEvents } from "./connection-manager.js";
export {
  CheckpointException,
  ConnectionException,
  ConnectorException,
  DetachedException,
  ErrorCode,
  IngestionException,
  InvalidQueryException,
  PolledQueryException,
  PreparedQueryException,
  QueryTimeoutException,
  SchemaException,
  StreamException,
  SubscriptionException,
  TriggerwareClientException,
} from "./errors.js";
export type { InsertData } from "./ingest/payload.js";
export type { ColumnDefinition, CreateTableOptions, TableSchema } from "./ingest/table-schema.js";
export { Writer, type WriterOptions } from "./ingest/writer.js";
export type { TableChange } from "./ingest/writes.js";
export { LiveChange } from "./live/live-change.js";
export type { InsertOptions } from "./live/live-client.js";
export { type ChangeCallback, LiveHandle } from "./live/live-handle.js";
export { LiveQuery, type NextOptions, type SubscribeOptions } from "./live/live-query.js";
export { View } from "./live/view.js";
export type { ParameterValues } from "./parameters/bindings.js";
export type { InputSignatureElement, ParameterValue } from "./parameters/values.js";
export { PolledQuery } from "./polled-query.js";
export type { Delivery } from "./polling/poll-reader.js";
export type { AttachOptions, PolledQueryOptions } from "./polling/poll-request.js";
export {
  type CalendarFields,
  PolledQueryCalendarSchedule,
  PolledQueryControlParameters,
  type PolledQuerySchedule,
} from "./polling/schedule.js";
export type { TriggerOptions, WebhookOptions } from "./polling/triggers.js";
export { PreparedQuery } from "./prepared-query.js";
export {
  type Abortable,
  type ExecuteOptions,
  FolQuery,
  type Query,
  QueryRestriction,
  SqlQuery,
  type SqlQueryOptions,
} from "./query.js";
export { ResultSet } from "./results/result-set.js";
export type { Row, RowObject, Value } from "./results/rows.js";
export { BatchSubscription, Subscription, type SubscriptionMatch } from "./subscription.js";
export type { TlsOptions } from "./transport/socket.js";
