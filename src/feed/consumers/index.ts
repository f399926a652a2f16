import type { ConsumerType } from "./consumer.js";
import { file } from "./file.js";
import { webhook } from "./webhook/webhook.js";

/** By the name that a trigger's settings use. The names are stored. */
export const CONSUMERS = { webhook, file } satisfies Record<string, ConsumerType>;

export type ConsumerName = keyof typeof CONSUMERS;

export const CONSUMER_NAMES = Object.keys(CONSUMERS) as ConsumerName[];
