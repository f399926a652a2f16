import { setTimeout as sleep } from "node:timers/promises";
import type { V1Pod } from "@kubernetes/client-node";
import { messageOf } from "../../protocol/errors.js";
import { Semaphore } from "../../util/semaphore.js";
import type { QueueOptions } from "../queue/membership.js";
import type { KubernetesApi } from "./api.js";
import {
  type Handover,
  JOB_LABEL,
  podManifest,
  podName,
  RUN_LABEL,
  type Run,
  secretManifest,
  secretName,
} from "./manifests.js";
import { failureOf, obstacleOf } from "./status.js";

const CALLS_AT_ONCE = 8;
const MAX_LOOK_MS = 2000;
const MAX_WAIT_MS = 60_000;
/** A pod that has worked for this long starts its place's back-off afresh. */
const STEADY_MS = 60_000;
/** The least time that a running pod gets to register. */
const START_MS = 120_000;
const CLOSE_MS = 10_000;

export interface PodsOptions extends Pick<QueueOptions, "timeoutMs" | "log"> {
  readonly api: KubernetesApi;
  readonly run: Run;
  readonly count: number;
  readonly handover: Handover;
  /** The names of the workers that answer, if that can be known. */
  answering(): ReadonlySet<string> | undefined;
}

/** One try at having a pod in a place. */
interface Attempt {
  readonly place: number;
  readonly number: number;
  readonly name: string;
  readonly notBefore: number;
  /** The failures in a row before it. */
  failures: number;
  exists: boolean;
  firstAnswerAt?: number;
  /** The looks in a row at which it ran and did not answer. */
  silences: number;
  obstacle?: string | undefined;
}

/** Keeps a run's pods going, by comparing what Kubernetes lists with what there should be. */
export class Pods {
  readonly #options: PodsOptions;
  readonly #lookMs: number;
  readonly #attempts: Attempt[];
  /** The pods that may exist, and should not. */
  readonly #unwanted = new Set<string>();
  readonly #turns = new Semaphore(CALLS_AT_ONCE);
  readonly #closing = new AbortController();
  /** Calls outlast `#closing`: a creation that was broken off could take effect after the deletion. */
  readonly #calls = new AbortController();
  #secretMayExist = false;
  #watching: Promise<void> | undefined;

  constructor(options: PodsOptions) {
    this.#options = options;
    this.#lookMs = Math.min(options.timeoutMs / 5, MAX_LOOK_MS);
    this.#attempts = Array.from({ length: options.count }, (_, index) => this.#attempt(index + 1, 1, 0));
  }

  /** Throws if Kubernetes refuses, except for want of quota, which an earlier run's pods may still hold. */
  async start(): Promise<void> {
    await this.#clearEarlierRuns();
    await this.#createDue().catch((error) => {
      if (!messageOf(error).includes("exceeded quota")) throw error;
    });
    this.#watching = this.#watch();
  }

  async close(): Promise<void> {
    const { api, run, log } = this.#options;
    this.#closing.abort();
    const deadline = setTimeout(() => this.#calls.abort(), CLOSE_MS);
    await this.#watching;
    try {
      if (!this.#secretMayExist) return;
      for (const { name } of this.#attempts) this.#unwanted.add(name);
      await all([api.deleteSecret(secretName(run.settings.job, run.id), this.#calls.signal), this.#deleteUnwanted()]);
    } catch (error) {
      log.warn({ selector: `${RUN_LABEL}=${run.id}` }, `pods or their secret are left behind: ${messageOf(error)}`);
    } finally {
      clearTimeout(deadline);
    }
  }

  /** Only once: two live servers of one job would otherwise delete each other's pods for ever. */
  async #clearEarlierRuns(): Promise<void> {
    const { api, run, log } = this.#options;
    const pods = await api.listPods(`${JOB_LABEL}=${run.settings.job}`, this.#calls.signal);
    // Secrets first, since only the pods tell of them: a right to list secrets would be a right to read them all.
    for (const earlier of new Set(pods.flatMap(({ metadata }) => metadata?.labels?.[RUN_LABEL] ?? []))) {
      await api.deleteSecret(secretName(run.settings.job, earlier), this.#calls.signal);
    }
    for (const { metadata } of pods)
      if (metadata?.name && !metadata.deletionTimestamp) this.#unwanted.add(metadata.name);
    if (this.#unwanted.size > 0) log.info({ pods: this.#unwanted.size }, "deleting the pods of an earlier run");
    await this.#deleteUnwanted();
  }

  async #watch(): Promise<void> {
    const { signal } = this.#closing;
    let failures = 0;
    while (await sleep(this.#waitMs(failures), true, { signal }).catch(() => false)) {
      try {
        await this.#look();
        await all([this.#deleteUnwanted(), this.#createDue()]);
        failures = 0;
      } catch (error) {
        failures++;
        this.#options.log.warn({}, messageOf(error));
      }
    }
  }

  async #look(): Promise<void> {
    const { api, run, log } = this.#options;
    const listed = await api.listPods(`${RUN_LABEL}=${run.id}`, this.#calls.signal);
    const pods = new Map(listed.map((pod) => [pod.metadata?.name, pod]));
    const answering = this.#options.answering();
    for (const [index, attempt] of this.#attempts.entries()) {
      const pod = pods.get(attempt.name);
      attempt.exists ||= pod !== undefined;
      if (!attempt.exists) continue;
      const failure = pod ? (failureOf(pod) ?? this.#judge(attempt, pod, answering)) : "it was deleted";
      if (!failure) continue;
      log.warn({ pod: attempt.name }, `replacing a worker's pod: ${failure}`);
      if (pod && !pod.metadata?.deletionTimestamp) this.#unwanted.add(attempt.name);
      this.#attempts[index] = this.#attempt(attempt.place, attempt.number + 1, attempt.failures + 1);
    }
  }

  /** What is wrong with a pod that Kubernetes has not given up. One that cannot start yet would gain nothing by a new name. */
  #judge(attempt: Attempt, pod: V1Pod, answering: ReadonlySet<string> | undefined): string | undefined {
    const { log, timeoutMs } = this.#options;
    const obstacle = obstacleOf(pod);
    if (obstacle && obstacle.reason !== attempt.obstacle) {
      log.warn({ pod: attempt.name }, `a worker's pod cannot start: ${obstacle.reason}: ${obstacle.message}`);
    }
    attempt.obstacle = obstacle?.reason;
    const answers = answering?.has(attempt.name);
    if (answers) {
      attempt.firstAnswerAt ??= performance.now();
      if (performance.now() - attempt.firstAnswerAt > STEADY_MS) attempt.failures = 0;
    }
    attempt.silences = answers === false && pod.status?.phase !== "Pending" ? attempt.silences + 1 : 0;
    const hasAnswered = attempt.firstAnswerAt !== undefined;
    if (attempt.silences * this.#lookMs <= Math.max(3 * timeoutMs, hasAnswered ? 0 : START_MS)) return undefined;
    return hasAnswered ? "its worker has stopped answering" : "its worker has not registered";
  }

  async #createDue(): Promise<void> {
    const { api, run, handover } = this.#options;
    const due = this.#attempts.filter(({ exists, notBefore }) => !exists && notBefore <= performance.now());
    const starting = this.#attempts.some(({ exists, firstAnswerAt }) => exists && firstAnswerAt === undefined);
    if (due.length === 0 && !starting) return;
    // Each time, since a pod cannot start without it, and it may have been deleted.
    this.#secretMayExist = true;
    await api.createSecret(secretManifest(run, handover), this.#calls.signal);
    await this.#each(due, async (attempt) => {
      if (this.#closing.signal.aborted) return;
      await api.createPod(podManifest(run, attempt.name, Object.keys(handover.variables)), this.#calls.signal);
      attempt.exists = true;
    });
  }

  #deleteUnwanted(): Promise<void> {
    return this.#each([...this.#unwanted], async (name) => {
      await this.#options.api.deletePod(name, this.#calls.signal);
      this.#unwanted.delete(name);
    });
  }

  /** No call begins once one has failed. */
  #each<T>(items: readonly T[], call: (item: T) => Promise<void>): Promise<void> {
    let failed = false;
    const one = async (item: T) => {
      if (failed) return;
      await call(item).catch((error) => {
        failed = true;
        throw error;
      });
    };
    return all(items.map((item) => this.#turns.use(() => one(item))));
  }

  #attempt(place: number, number: number, failures: number): Attempt {
    const notBefore = failures > 1 ? performance.now() + this.#waitMs(failures - 1) : 0;
    return {
      place,
      number,
      name: podName(this.#options.run, place, number),
      notBefore,
      failures,
      exists: false,
      silences: 0,
    };
  }

  #waitMs(failures: number): number {
    return Math.min(this.#lookMs * 2 ** failures, MAX_WAIT_MS);
  }
}

/** Unlike `Promise.all`, it leaves nothing running when it throws. */
async function all(calls: readonly Promise<void>[]): Promise<void> {
  for (const result of await Promise.allSettled(calls)) if (result.status === "rejected") throw result.reason;
}
