import { HEAP_SHARE } from "../util/heap.js";

const MIB = 1 << 20;

/** The defaults of the settings. All but the first hold for each connection. docs/reference/configuration.md lists them. */
export const LIMITS = {
  connections: 1000,
  messageBytes: 16 * MIB,
  messageDepth: 200,
  /** Running and waiting together. Those that only cancel or close do not count. */
  requests: 16_384,
  /** Of each kind. */
  handles: 50_000,
  unreadBytes: MIB,
  /** For these three, 0 means no limit. */
  querySeconds: 3600,
  idleResultSeconds: 3600,
  slowReaderSeconds: 300,
  minPeriodSeconds: 0.1,
};

export type Limits = Readonly<typeof LIMITS>;

/** How one connection's work is paced, and what it may take of the heap. */
export const PACING = {
  requestsInBatch: 1000,
  /** Further requests wait for their turn. */
  runningRequests: 64,
  /** What the texts of the running and waiting requests may weigh together, if there are several. */
  pendingBytes: Math.round(256 * MIB * HEAP_SHARE),
  /** The objects and arrays of one message. Each takes two bytes to send, and dozens to hold. */
  messageContainers: Math.round(16_000_000 * HEAP_SHARE),
  /** What the open handles may weigh together, by estimate. */
  heldBytes: Math.round(1024 * MIB * HEAP_SHARE),
  /** A batch of rows ends early at this size. */
  batchBytes: 8 * MIB,
  /** The same for a request with no `limit`. */
  wholeResultBytes: Math.round(128 * MIB * HEAP_SHARE),
  /** Only `largeBatches` at a time may grow beyond this size. */
  smallBatchBytes: Math.round(MIB * HEAP_SHARE),
  largeBatches: 4,
} as const;
