// Keeps live work from filling the heap, at which V8 ends the process.
//
// `--live-memory` bounds an estimate of what is held. Whatever allocates in proportion to data also calls `reserve` as
// it goes, and every so often that looks at the heap itself, so a wrong estimate or a peak is an error too.
//
// The heap may be an application's too, so live data and work that are a small part of it are never refused.
import { getHeapSpaceStatistics, getHeapStatistics, setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { ErrorCode, RpcError } from "../protocol/errors.js";
import { HEAP_BYTES } from "../util/heap.js";

const MIB = 1 << 20;
const CHECK_EVERY_BYTES = MIB / 2;
/**
 * The shares of the heap up to which writes and definitions are accepted, and up to which the work on them goes on. V8
 * gives up on a busy heap that stays above 0.8. The rest is the reserve.
 */
const ADMISSION_SHARE = 0.66;
const WORK_SHARE = 0.74;
/** What even the reserve leaves free, for the allocations between two checks. */
const MARGIN_BYTES = 3 * MIB;
/** Live data and work that together stay below this are not what fills the heap. */
const MINOR_USE_BYTES = HEAP_BYTES / 8;
/** Work below this may use the reserve, so that rows can be read and deleted while the heap is full. */
const SMALL_WORK_BYTES = HEAP_BYTES / 20;
/** A collection is forced only this far beyond a share, so that collections cannot follow each other closely. */
const GARBAGE_SHARE = 0.05;
/** While the heap stays full, forced collections take at most a fifth of the time. */
const BACKOFF_FACTOR = 5;

/** The open pipelines of this process, each with its estimate of what it holds. */
export const heapUsers = new Set<Readonly<{ memoryBytes: number }>>();

/** Writes are refused at `--live-memory`. The views that follow the last ones may go beyond it, up to this factor. */
export const HARD_LIMIT_FACTOR = 1.25;

export class MemoryLimitError extends RpcError {
  constructor(message: string) {
    super(ErrorCode.limit, message);
    releaseFrames(this);
  }
}

let uncheckedBytes = 0;
/** What has been reserved since the last transaction began, within this turn of the event loop. */
let workBytes = 0;
let workReset: NodeJS.Immediate | undefined;
let usesReserve = false;
let checkWork: (() => void) | undefined;
/** How many forced collections in a row have left too little room, with no check passed between them. */
let ineffectiveGcs = 0;
let backoffUntil = 0;
let gc: NodeJS.GCFunction | undefined;

/**
 * Announces an allocation: a large one before it is made, a small one before or after. Throws `MemoryLimitError` if
 * there is no room, so call it only where a throw leaves nothing half done.
 */
export function reserve(bytes: number): void {
  uncheckedBytes += bytes;
  if (uncheckedBytes < CHECK_EVERY_BYTES) return;
  workBytes += uncheckedBytes;
  uncheckedBytes = 0;
  workReset ??= setImmediate(resetWork);
  checkWork?.();
  if (usesReserve || workBytes < SMALL_WORK_BYTES) checkReserve(bytes);
  else checkShare(WORK_SHARE, bytes, workBytes);
}

/** Starts the count of a new piece of work. */
export function resetWork(): void {
  clearImmediate(workReset);
  workReset = undefined;
  workBytes = 0;
}

/** Runs synchronous `work`, during which `reserve` also calls `check` every so often. */
export function withMemoryCheck<T>(check: () => void, work: () => T): T {
  const outer = checkWork;
  checkWork = check;
  try {
    return work();
  } finally {
    checkWork = outer;
  }
}

/** Runs synchronous `work` with the part of the heap that all other work has to leave free. */
export function withReserveHeap<T>(work: () => T): T {
  const outer = usesReserve;
  usesReserve = true;
  try {
    return work();
  } finally {
    usesReserve = outer;
  }
}

/** Throws unless the heap has room to keep `pendingBytes`, which are allocated, and then for the work that they cause. */
export function checkAdmission(pendingBytes = 0): void {
  checkShare(ADMISSION_SHARE, 0, pendingBytes);
}

/** Throws unless work that has gathered `pendingBytes`, over any number of turns of the event loop, may go on. */
export function checkPending(pendingBytes: number): void {
  if (pendingBytes >= SMALL_WORK_BYTES) checkShare(WORK_SHARE, 0, pendingBytes);
}

/** Until its stack is read, an error keeps alive the receiver and the closure of each frame, and so their rows. */
export function releaseFrames<T>(error: T): T {
  if (error instanceof Error) void error.stack;
  return error;
}

export const megabytes = (bytes: number) => `${Math.round(bytes / 1e6)} MB`;

/** `bytes` are about to be allocated, by work that has `pendingBytes` which no pipeline counts. */
function checkShare(share: number, bytes: number, pendingBytes: number): void {
  if (fitsShare(share + GARBAGE_SHARE, bytes)) {
    ineffectiveGcs = 0;
    return;
  }
  if (isMinorUse(pendingBytes)) return;
  const started = performance.now();
  if (bytes >= share * HEAP_BYTES || (ineffectiveGcs >= 2 && started < backoffUntil)) throw heapFull();
  ineffectiveGcs = collectUntil(() => fitsShare(share, bytes)) ? 0 : ineffectiveGcs + 1;
  if (ineffectiveGcs === 0) return;
  backoffUntil = started + BACKOFF_FACTOR * (performance.now() - started);
  throw heapFull();
}

/** Throws only where V8 is about to run out. */
function checkReserve(bytes: number): void {
  const fits = () => fitsShare(WORK_SHARE, bytes) || occupiedBytes() + bytes <= HEAP_BYTES - MARGIN_BYTES;
  if (!fits() && !isMinorUse(workBytes) && !collectUntil(fits)) throw heapFull();
}

const fitsShare = (share: number, bytes: number) => getHeapStatistics().used_heap_size + bytes <= share * HEAP_BYTES;

/** What V8 holds against its limit: the old generation's pages with their gaps, and the young objects that may join it. */
function occupiedBytes(): number {
  return getHeapSpaceStatistics().reduce(
    (sum, space) => sum + (space.space_name.startsWith("new_") ? space.space_used_size : space.space_size),
    0,
  );
}

function isMinorUse(pendingBytes: number): boolean {
  let bytes = pendingBytes;
  for (const user of heapUsers) bytes += user.memoryBytes;
  return bytes < MINOR_USE_BYTES;
}

function heapFull(): MemoryLimitError {
  return new MemoryLimitError(
    `this needs more memory than the server's heap of ${Math.round(HEAP_BYTES / MIB)} MiB has free; ` +
      "write or select less at once, delete rows, or raise --max-old-space-size along with --live-memory",
  );
}

/** Tries a minor collection and then a major one. Returns whether either made it fit. */
function collectUntil(fits: () => boolean): boolean {
  collect("minor");
  if (fits()) return true;
  collect("major");
  return fits();
}

function collect(type: "minor" | "major"): void {
  if (!gc) {
    // The flag gives `gc` to the contexts that are made while it is set.
    setFlagsFromString("--expose-gc");
    gc = runInNewContext("gc") as NodeJS.GCFunction;
    if (!globalThis.gc) setFlagsFromString("--no-expose-gc");
  }
  // V8 would end the process after a few collections in a row that free little.
  setFlagsFromString("--no-detect-ineffective-gcs-near-heap-limit");
  if (type === "minor") gc({ type });
  else gc();
  setFlagsFromString("--detect-ineffective-gcs-near-heap-limit");
}
