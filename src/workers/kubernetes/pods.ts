import { setTimeout as sleep } from "node:timers/promises";
import type { V1Pod } from "@kubernetes/client-node";
import { messageOf } from "../../protocol/errors.js";
import { Backoff } from "../../util/backoff.js";
import { Semaphore } from "../../util/semaphore.js";
import type { QueueOptions } from "../queue/membership.js";
import type { KubernetesApi } from "./api.js";
import {
  CONTAINER,
  JOB_LABEL,
  type PodConfig,
  podManifest,
  podName,
  RUN_LABEL,
  type Run,
  secretManifest,
  secretName,
} from "./manifests.js";

const MAX_CONCURRENT_CALLS = 8;
const MAX_CHECK_MS = 2000;
const MAX_WAIT_MS = 60_000;
/** A pod that has worked for this long resets the backoff of its ordinal. */
const STABLE_MS = 60_000;
/** The least time that a running pod gets to register. */
const START_TIMEOUT_MS = 120_000;
const CLOSE_TIMEOUT_MS = 10_000;
const USUAL_WAITS = ["ContainerCreating", "PodInitializing"];
const MAX_CHARACTERS = 1000;

export interface PodsOptions extends Pick<QueueOptions, "timeoutMs" | "log"> {
  readonly api: KubernetesApi;
  readonly run: Run;
  readonly count: number;
  readonly podConfig: PodConfig;
  /** The names of the live workers, if that can be known. */
  liveWorkers(): ReadonlySet<string> | undefined;
}

/** One pod, from when it is wanted until it is replaced. Its ordinal stays with its replacements. */
interface Attempt {
  readonly ordinal: number;
  readonly number: number;
  readonly name: string;
  readonly notBefore: number;
  /** For the replacements of its ordinal, the first of which is made at once. Undefined until that one. */
  backoff: Backoff | undefined;
  exists: boolean;
  firstLiveAt?: number;
  /** The checks in a row at which the pod ran and its worker was not live. */
  missedChecks: number;
  pendingReason?: string | undefined;
}

/** Keeps a run's pods going, by comparing what Kubernetes lists with what there should be. */
export class Pods {
  readonly #options: PodsOptions;
  readonly #checkMs: number;
  readonly #attempts: Attempt[];
  /** The pods that may exist, and should not. */
  readonly #unwanted = new Set<string>();
  readonly #callSlots = new Semaphore(MAX_CONCURRENT_CALLS);
  readonly #closing = new AbortController();
  /** Calls outlast `#closing`: an aborted creation could take effect after the deletion. */
  readonly #calls = new AbortController();
  #secretMayExist = false;
  #reconciling: Promise<void> | undefined;

  constructor(options: PodsOptions) {
    this.#options = options;
    this.#checkMs = Math.min(options.timeoutMs / 5, MAX_CHECK_MS);
    this.#attempts = Array.from({ length: options.count }, (_, index) => this.#attempt(index + 1, 1));
  }

  /** Throws if Kubernetes refuses, except for want of quota, which an earlier run's pods may still hold. */
  async start(): Promise<void> {
    await this.#clearEarlierRuns();
    await this.#createDue().catch((error) => {
      if (!messageOf(error).includes("exceeded quota")) throw error;
    });
    this.#reconciling = this.#reconcile();
  }

  async close(): Promise<void> {
    const { api, run, log } = this.#options;
    this.#closing.abort();
    const deadline = setTimeout(() => this.#calls.abort(), CLOSE_TIMEOUT_MS);
    await this.#reconciling;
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
    // Secrets first, since only the pods' labels name them: a right to list secrets would be a right to read them all.
    for (const earlier of new Set(pods.flatMap(({ metadata }) => metadata?.labels?.[RUN_LABEL] ?? []))) {
      await api.deleteSecret(secretName(run.settings.job, earlier), this.#calls.signal);
    }
    for (const { metadata } of pods)
      if (metadata?.name && !metadata.deletionTimestamp) this.#unwanted.add(metadata.name);
    if (this.#unwanted.size > 0) log.info({ pods: this.#unwanted.size }, "deleting the pods of an earlier run");
    await this.#deleteUnwanted();
  }

  async #reconcile(): Promise<void> {
    const { signal } = this.#closing;
    const backoff = new Backoff(this.#checkMs, MAX_WAIT_MS);
    while (await sleep(backoff.nextMs(), true, { signal }).catch(() => false)) {
      try {
        await this.#check();
        await all([this.#deleteUnwanted(), this.#createDue()]);
        backoff.reset();
      } catch (error) {
        this.#options.log.warn({}, messageOf(error));
      }
    }
  }

  async #check(): Promise<void> {
    const { api, run, log } = this.#options;
    const listed = await api.listPods(`${RUN_LABEL}=${run.id}`, this.#calls.signal);
    const pods = new Map(listed.map((pod) => [pod.metadata?.name, pod]));
    const liveWorkers = this.#options.liveWorkers();
    for (const [index, attempt] of this.#attempts.entries()) {
      const pod = pods.get(attempt.name);
      attempt.exists ||= pod !== undefined;
      if (!attempt.exists) continue;
      const failure = pod ? (failureOf(pod) ?? this.#livenessFailure(attempt, pod, liveWorkers)) : "it was deleted";
      if (!failure) continue;
      log.warn({ pod: attempt.name }, `replacing a worker's pod: ${failure}`);
      if (pod && !pod.metadata?.deletionTimestamp) this.#unwanted.add(attempt.name);
      this.#attempts[index] = this.#attempt(attempt.ordinal, attempt.number + 1, attempt);
    }
  }

  /** What is wrong with a pod that Kubernetes has not given up. A pending pod is not replaced, since that would not help. */
  #livenessFailure(attempt: Attempt, pod: V1Pod, liveWorkers: ReadonlySet<string> | undefined): string | undefined {
    const { log, timeoutMs } = this.#options;
    const pending = pendingReasonOf(pod);
    if (pending && pending.reason !== attempt.pendingReason) {
      log.warn({ pod: attempt.name }, `a worker's pod cannot start: ${pending.reason}: ${pending.message}`);
    }
    attempt.pendingReason = pending?.reason;
    const isLive = liveWorkers?.has(attempt.name);
    if (isLive) {
      attempt.firstLiveAt ??= performance.now();
      if (performance.now() - attempt.firstLiveAt > STABLE_MS) attempt.backoff = undefined;
    }
    attempt.missedChecks = isLive === false && pod.status?.phase !== "Pending" ? attempt.missedChecks + 1 : 0;
    const wasLive = attempt.firstLiveAt !== undefined;
    if (attempt.missedChecks * this.#checkMs <= Math.max(3 * timeoutMs, wasLive ? 0 : START_TIMEOUT_MS))
      return undefined;
    return wasLive ? "its worker has stopped answering" : "its worker has not registered";
  }

  async #createDue(): Promise<void> {
    const { api, run, podConfig } = this.#options;
    const due = this.#attempts.filter(({ exists, notBefore }) => !exists && notBefore <= performance.now());
    const starting = this.#attempts.some(({ exists, firstLiveAt }) => exists && firstLiveAt === undefined);
    if (due.length === 0 && !starting) return;
    // Each time, since a pod cannot start without it, and it may have been deleted.
    this.#secretMayExist = true;
    await api.createSecret(secretManifest(run, podConfig), this.#calls.signal);
    await this.#each(due, async (attempt) => {
      if (this.#closing.signal.aborted) return;
      await api.createPod(podManifest(run, attempt.name, Object.keys(podConfig.variables)), this.#calls.signal);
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
    return all(items.map((item) => this.#callSlots.use(() => one(item))));
  }

  #attempt(ordinal: number, number: number, previous?: Attempt): Attempt {
    const notBefore = previous?.backoff ? performance.now() + previous.backoff.nextMs() : 0;
    const backoff = previous && (previous.backoff ?? new Backoff(2 * this.#checkMs, MAX_WAIT_MS));
    const name = podName(this.#options.run, ordinal, number);
    return { ordinal, number, name, notBefore, backoff, exists: false, missedChecks: 0 };
  }
}

const stateOf = ({ status }: V1Pod) => status?.containerStatuses?.find(({ name }) => name === CONTAINER)?.state;

/** Why a pod will do no more work, if it will not. A sidecar can keep it running after its worker has ended. */
function failureOf(pod: V1Pod): string | undefined {
  if (pod.metadata?.deletionTimestamp) return "it is being deleted";
  const { phase, reason, message } = pod.status ?? {};
  const ended = stateOf(pod)?.terminated;
  if (!ended && phase !== "Failed" && phase !== "Succeeded") return undefined;
  const what = ended ? `its worker ended with code ${ended.exitCode}` : "it has ended";
  const details = [reason ?? ended?.reason, (message ?? ended?.message)?.trim().slice(-MAX_CHARACTERS)];
  return [what, ...details].filter(Boolean).join(": ");
}

/** What keeps a pod from starting, such as an image that cannot be pulled, or no node with capacity for it. */
function pendingReasonOf(pod: V1Pod): { reason: string; message: string } | undefined {
  const unscheduled = pod.status?.conditions?.find(({ type, status }) => type === "PodScheduled" && status === "False");
  const { reason, message = "" } = unscheduled ?? stateOf(pod)?.waiting ?? {};
  return reason && !USUAL_WAITS.includes(reason) ? { reason, message: message.slice(0, MAX_CHARACTERS) } : undefined;
}

/** Unlike `Promise.all`, it leaves nothing running when it throws. */
async function all(calls: readonly Promise<void>[]): Promise<void> {
  for (const result of await Promise.allSettled(calls)) if (result.status === "rejected") throw result.reason;
}
