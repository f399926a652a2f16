import { PerformanceObserver } from "node:perf_hooks";

let collectingMs = 0;
let observer: PerformanceObserver | undefined;

/**
 * The process's time on the processor and in garbage collection, in microseconds, and its resident bytes. Clients
 * subtract one answer from another, so collections are counted from the first call, and cost nothing before it.
 */
export function runtime(): [run: number, collecting: number, bytes: number] {
  if (!observer) {
    observer = new PerformanceObserver((list) => {
      for (const { duration } of list.getEntries()) collectingMs += duration;
    });
    observer.observe({ entryTypes: ["gc"] });
  }
  const { user, system } = process.cpuUsage();
  return [user + system, Math.round(collectingMs * 1000), process.memoryUsage.rss()];
}
