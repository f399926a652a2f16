import { randomUUID } from "node:crypto";
import { messageOf } from "../protocol/errors.js";
import type { PollJob } from "../triggers/polls/job.js";
import { onAbort } from "../util/abort.js";
import { Batcher } from "../util/batcher.js";
import type { SchedulerStats } from "./observer.js";
import { type Group, Placement } from "./placement.js";
import { Quarantine } from "./quarantine.js";
import type { Outcome } from "./runner.js";
import { maxTasksPerTemplate } from "./sizing.js";
import { type Answer, type RemoteWorker, type TransportEvents, WorkerLost } from "./transport.js";

/** The bounds of how long a task waits for its own worker while another is free. */
const MIN_AFFINITY_WAIT_MS = 100;
const MAX_AFFINITY_WAIT_MS = 2000;
/** A trial that merely waits for its source holds up the next trial for this many failover timeouts. */
const TRIAL_TIMEOUTS = 3;

/** A worker, with this server's use of it. */
class Node {
  readonly worker: RemoteWorker;
  readonly slots: number;
  /** The batches that wait for one of its slots, oldest first. */
  readonly queue = new Set<Batch>();
  /** Takes the numbers of baselines that it need not keep. */
  readonly evictions = new Batcher<number>(Number.POSITIVE_INFINITY, (forget) => void this.worker.notify({ forget }));
  busy = 0;
  /** Until this `performance.now()` it is running a trial, and starts no other. */
  trialUntil = 0;

  constructor(worker: RemoteWorker) {
    this.worker = worker;
    this.slots = worker.slots;
  }

  get free(): number {
    return Math.max(0, this.slots - this.worker.othersBusy - this.busy);
  }
}

/** A baseline in the store. */
interface Baseline {
  readonly group: Group<Node>;
  /** The worker that has a copy. */
  holder?: Node;
  quarantine?: Quarantine | undefined;
}

/** A job, from when it is due until it is answered. */
interface PendingJob {
  readonly baseline: Baseline;
  readonly job: PollJob;
  readonly started: () => void;
  resolve(outcome: Outcome): void;
  reject(error: unknown): void;
  /** Removes the job from its queue, or cancels it in its worker. */
  cancel(): void;
}

/** The jobs of one group that wait for a slot. */
interface Batch {
  readonly group: Group<Node>;
  readonly jobs: Set<PendingJob>;
  readonly since: number;
}

export interface RemoteSlotsOptions {
  readonly failoverMs: number;
  warn(message: string): void;
}

/** The slots of the workers. Waits are in real time, whatever clock the schedules run on. */
export class RemoteSlots implements TransportEvents {
  readonly #options: RemoteSlotsOptions;
  readonly #placement = new Placement<Node>();
  readonly #baselines = new Map<number, Baseline>();
  readonly #batches = new Map<Group<Node>, Batch>();
  readonly #nodes = new Map<RemoteWorker, Node>();
  /** The batches in no worker's queue: those that are new, have no worker, or whose group has all the slots that it may. */
  readonly #unplaced = new Set<Batch>();
  readonly #suspects = new Set<PendingJob>();
  readonly #taskPrefix = randomUUID();
  #tasks = 0;
  #lostTasks = 0;
  #fillSoon: NodeJS.Immediate | undefined;
  #fillTimer: NodeJS.Timeout | undefined;
  #noWorkerTimer: NodeJS.Timeout | undefined;

  constructor(options: RemoteSlotsOptions) {
    this.#options = options;
  }

  stats(): SchedulerStats {
    let [slots, freeSlots, waiting] = [0, 0, this.#suspects.size];
    for (const node of this.#nodes.values()) [slots, freeSlots] = [slots + node.slots, freeSlots + node.free];
    for (const { jobs } of this.#batches.values()) waiting += jobs.size;
    return { nodes: this.#nodes.size, slots, freeSlots, waiting, lostTasks: this.#lostTasks };
  }

  /** Throws if the poll may not run now, as it keeps killing workers. */
  admit(number: number): void {
    this.#baselines.get(number)?.quarantine?.throwIfSuspended();
  }

  /** Delivers the job to a worker at most once, and then calls `started`. Rejects with `WorkerLost` if the task is lost. */
  send(template: string, job: PollJob, started: () => void, signal: AbortSignal): Promise<Outcome> {
    let stop = () => {};
    return new Promise<Outcome>((resolve, reject) => {
      signal.throwIfAborted();
      const baseline = this.#baselines.get(job.number) ?? { group: this.#placement.assign(template) };
      this.#baselines.set(job.number, baseline);
      const pending: PendingJob = { baseline, job, started, resolve, reject, cancel() {} };
      this.#enqueue(pending);
      stop = onAbort(signal, () => {
        pending.cancel();
        reject(signal.reason);
      });
      this.changed();
    }).finally(() => stop());
  }

  /** The baseline is not polled from here any more. Abort its poll first. */
  release(number: number): void {
    const baseline = this.#baselines.get(number);
    if (!baseline) return;
    this.#baselines.delete(number);
    this.#placement.unassign(baseline.group);
    void baseline.holder?.evictions.add(number);
  }

  joined(worker: RemoteWorker): void {
    const node = new Node(worker);
    this.#nodes.set(worker, node);
    this.#placement.add(node);
    clearTimeout(this.#noWorkerTimer);
    this.#noWorkerTimer = undefined;
    this.#requeueAll();
  }

  left(worker: RemoteWorker): void {
    const node = this.#nodes.get(worker);
    if (!node) return;
    this.#nodes.delete(worker);
    this.#placement.remove(node);
    this.#requeueAll();
  }

  /** Fills the slots after this turn, so that the polls that come due in it go together. */
  changed(): void {
    this.#fillSoon ??= setImmediate(() => {
      this.#fillSoon = undefined;
      this.#fillSlots();
    });
  }

  #requeueAll(): void {
    this.#unplaced.clear();
    for (const { queue } of this.#nodes.values()) queue.clear();
    for (const batch of this.#batches.values()) this.#unplaced.add(batch);
    this.changed();
  }

  #enqueue(pending: PendingJob): void {
    const { group, quarantine } = pending.baseline;
    if (quarantine?.trialSize) {
      this.#suspects.add(pending);
      pending.cancel = () => this.#suspects.delete(pending);
      return;
    }
    const batch = this.#batches.get(group) ?? { group, jobs: new Set(), since: performance.now() };
    if (batch.jobs.size === 0) {
      this.#batches.set(group, batch);
      this.#unplaced.add(batch);
    }
    batch.jobs.add(pending);
    pending.cancel = () => {
      batch.jobs.delete(pending);
      if (batch.jobs.size === 0) this.#dequeue(batch);
    };
  }

  #dequeue(batch: Batch): void {
    this.#batches.delete(batch.group);
    if (this.#unplaced.delete(batch)) return;
    for (const { queue } of this.#nodes.values()) if (queue.delete(batch)) return;
  }

  #fillSlots(): void {
    clearTimeout(this.#fillTimer);
    if (this.#nodes.size === 0) this.#warnIfNoWorker();
    for (const batch of this.#unplaced) {
      const node = this.#placement.nodeOf(batch.group);
      if (!node) return;
      if (batch.group.running >= maxTasksPerTemplate(node.slots)) continue;
      this.#unplaced.delete(batch);
      node.queue.add(batch);
    }
    const now = performance.now();
    let next = Number.POSITIVE_INFINITY;
    for (const node of this.#nodes.values()) {
      if (this.#suspects.size > 0 && node.free > 0 && node.trialUntil <= now) this.#startTrial(node);
      if (this.#suspects.size > 0 && node.trialUntil > now) next = Math.min(next, node.trialUntil);
      for (const batch of node.queue) {
        if (node.free === 0) break;
        this.#start(node, batch);
      }
    }
    next = Math.min(next, this.#moveOverdue(now));
    if (Number.isFinite(next)) this.#fillTimer = setTimeout(() => this.changed(), next - now + 1).unref();
  }

  /** Gives free slots to the groups that have waited as long as a move takes. Returns the time at which the next is due. */
  #moveOverdue(now: number): number {
    const free = [...this.#nodes.values()].filter((node) => node.free > 0);
    let next = Number.POSITIVE_INFINITY;
    for (const { queue } of this.#nodes.values()) {
      for (const batch of queue) {
        if (free.length === 0) return Number.POSITIVE_INFINITY;
        const at = batch.since + Math.min(Math.max(batch.group.moveMs, MIN_AFFINITY_WAIT_MS), MAX_AFFINITY_WAIT_MS);
        if (at > now) {
          next = Math.min(next, at);
          break;
        }
        const node = free.reduce((best, each) => (each.free > best.free ? each : best));
        this.#placement.move(batch.group, node);
        this.#start(node, batch);
        if (node.free === 0) free.splice(free.indexOf(node), 1);
      }
    }
    return next;
  }

  #start(node: Node, batch: Batch): void {
    this.#dequeue(batch);
    batch.group.running++;
    void this.#run(node, [...batch.jobs], false).then(() => batch.group.running--);
  }

  /** A worker tries one task of suspects at a time, so that its death points at that one. */
  #startTrial(node: Node): void {
    const jobs: PendingJob[] = [];
    let limit = Number.POSITIVE_INFINITY;
    for (const pending of this.#suspects) {
      limit = Math.min(limit, pending.baseline.quarantine?.trialSize ?? 1);
      if (jobs.length >= limit || pending.baseline.group !== (jobs[0] ?? pending).baseline.group) break;
      this.#suspects.delete(pending);
      jobs.push(pending);
    }
    const until = performance.now() + TRIAL_TIMEOUTS * this.#options.failoverMs;
    node.trialUntil = until;
    void this.#run(node, jobs, true).then(() => {
      if (node.trialUntil === until) node.trialUntil = 0;
    });
  }

  async #run(node: Node, jobs: readonly PendingJob[], onTrial: boolean): Promise<void> {
    const id = `${this.#taskPrefix}-${++this.#tasks}`;
    const startedAt = performance.now();
    const moved = jobs.find(({ baseline }) => baseline.holder !== node)?.baseline.group;
    const unanswered = new Map(jobs.entries());
    const cancels = new Batcher<number>(
      Number.POSITIVE_INFINITY,
      (places) => void node.worker.notify({ cancel: { task: id, places } }),
    );
    for (const [place, pending] of unanswered) {
      const { baseline, job } = pending;
      if (baseline.holder !== node) void baseline.holder?.evictions.add(job.number);
      baseline.holder = node;
      pending.cancel = () => void cancels.add(place);
      pending.started();
    }
    const onAnswers = (answers: readonly Answer[]) => {
      for (const [place, outcome] of answers) {
        const pending = unanswered.get(place);
        if (!pending) continue;
        unanswered.delete(place);
        pending.baseline.quarantine = undefined;
        pending.resolve(outcome as Outcome);
      }
    };
    let loss: WorkerLost | undefined;
    node.busy++;
    try {
      await node.worker.run({ id, jobs: jobs.map(({ job }) => job) }, onAnswers);
      if (moved) moved.moveMs = performance.now() - startedAt;
    } catch (error) {
      loss = error instanceof WorkerLost ? error : new WorkerLost(messageOf(error), { blameless: true });
    }
    node.busy--;
    if (unanswered.size > 0) this.#lose(unanswered, loss ?? new WorkerLost("it stopped", { blameless: true }), onTrial);
    this.changed();
  }

  #lose(unanswered: Map<number, PendingJob>, loss: WorkerLost, onTrial: boolean): void {
    this.#lostTasks++;
    for (const { baseline, reject } of unanswered.values()) {
      if (!loss.blameless) {
        baseline.quarantine ??= new Quarantine(this.#options.failoverMs);
        baseline.quarantine.onLoss(loss.message, unanswered.size, onTrial);
      }
      reject(loss);
    }
    unanswered.clear();
  }

  #warnIfNoWorker(): void {
    this.#noWorkerTimer ??= setTimeout(() => {
      if (this.stats().waiting > 0) this.#options.warn("polls are due, and there is no worker to run them");
      else this.#noWorkerTimer = undefined;
    }, this.#options.failoverMs).unref();
  }
}
