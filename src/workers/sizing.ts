export const SCHEDULERS = ["embedded", "process", "queue", "kubernetes"] as const;
export type SchedulerName = (typeof SCHEDULERS)[number];

/** Polls mostly wait for their sources, so a worker runs many more tasks than a machine has cores. */
export const DEFAULT_SLOTS_PER_PROCESS = 16;

/** Each is a Node process with an engine, so a larger number is a mistake that would exhaust the machine. */
const MAX_PROCESSES = 256;

/** The most tasks of one template among `slots`. Its further polls wait together, so one hanging source leaves slots for others. */
export const maxTasksPerTemplate = (slots: number) => Math.max(2, Math.floor(slots / 2));

/** The workers that the `process` scheduler starts, and the slots of each. */
export function processSizing(settings: { parallelism?: number; slotsPerProcess?: number }): {
  workers: number;
  slots: number;
} {
  const { parallelism, slotsPerProcess } = settings;
  const slots = slotsPerProcess ?? Math.min(DEFAULT_SLOTS_PER_PROCESS, parallelism ?? DEFAULT_SLOTS_PER_PROCESS);
  const workers = Math.ceil((parallelism ?? slots) / slots);
  if (workers <= MAX_PROCESSES) return { workers, slots };
  const problem = `parallelism ${parallelism} needs ${workers} worker processes, and the most is ${MAX_PROCESSES}`;
  throw new Error(`${problem}: raise slots-per-process`);
}
