import type { V1Pod } from "@kubernetes/client-node";
import { CONTAINER } from "./manifests.js";

const USUAL_WAITS = ["ContainerCreating", "PodInitializing"];
const MAX_CHARACTERS = 1000;

const stateOf = ({ status }: V1Pod) => status?.containerStatuses?.find(({ name }) => name === CONTAINER)?.state;

/** Why a pod will do no more work, if it will not. A sidecar can keep it running after its worker has ended. */
export function failureOf(pod: V1Pod): string | undefined {
  if (pod.metadata?.deletionTimestamp) return "it is being deleted";
  const { phase, reason, message } = pod.status ?? {};
  const ended = stateOf(pod)?.terminated;
  if (!ended && phase !== "Failed" && phase !== "Succeeded") return undefined;
  const what = ended ? `its worker ended with code ${ended.exitCode}` : "it has ended";
  const details = [reason ?? ended?.reason, (message ?? ended?.message)?.trim().slice(-MAX_CHARACTERS)];
  return [what, ...details].filter(Boolean).join(": ");
}

/** What keeps a pod from starting, such as an image that cannot be pulled, or no node with capacity for it. */
export function pendingReasonOf(pod: V1Pod): { reason: string; message: string } | undefined {
  const unscheduled = pod.status?.conditions?.find(({ type, status }) => type === "PodScheduled" && status === "False");
  const { reason, message = "" } = unscheduled ?? stateOf(pod)?.waiting ?? {};
  return reason && !USUAL_WAITS.includes(reason) ? { reason, message: message.slice(0, MAX_CHARACTERS) } : undefined;
}
