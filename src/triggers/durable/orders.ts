export type { PollJob, PollOutcome } from "../polls/job.js";
