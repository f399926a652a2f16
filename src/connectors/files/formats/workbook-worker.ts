import { Worker } from "node:worker_threads";
import { onAbort } from "../../../util/abort.js";
import { entryPath } from "../../../util/entry.js";
import { Semaphore } from "../../../util/semaphore.js";
import { Unreadable } from "../file-table.js";
import type { Sheet, SheetName, Task } from "./workbook-thread.js";

const HEAP_MB = 1024;
const workers = new Semaphore(2);

/** For each workbook its sheets, or undefined if it cannot be opened. */
export function readSheetNames(paths: readonly string[], signal: AbortSignal): Promise<(SheetName[] | undefined)[]> {
  return inWorker({ paths }, signal);
}

/** The first visible sheet if none is named. Undefined if the workbook has no such sheet. */
export function readCells(path: string, sheet: string | undefined, signal: AbortSignal): Promise<Sheet | undefined> {
  return inWorker({ path, sheet }, signal);
}

/**
 * SheetJS parses a whole workbook in one synchronous call. In a thread of its own it can be stopped, its memory has a
 * limit, and other queries go on.
 */
function inWorker<T>(task: Task, signal: AbortSignal): Promise<T> {
  return workers.use(async () => {
    const worker = new Worker(entryPath("connectors/files/formats/workbook-thread"), {
      execArgv: [],
      workerData: task,
      resourceLimits: { maxOldGenerationSizeMb: HEAP_MB },
    });
    let stop = () => {};
    try {
      return await new Promise<T>((resolve, reject) => {
        stop = onAbort(signal, () => reject(signal.reason));
        worker.once("message", resolve);
        worker.on("error", (error: NodeJS.ErrnoException) => {
          const tooLarge = error.code === "ERR_WORKER_OUT_OF_MEMORY";
          const cause = tooLarge ? `it needs more than ${HEAP_MB} MB of memory; save it as CSV` : error.message;
          reject(new Unreadable(`it cannot be read as an Excel workbook: ${cause}`));
        });
      });
    } finally {
      stop();
      await worker.terminate();
    }
  }, signal);
}
