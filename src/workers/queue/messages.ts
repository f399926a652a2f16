import { z } from "zod";

/** Servers and workers of different formats do not work together. */
export const FORMAT = 1;

export const SERVERS = "servers";
export const WORKERS = "workers";

/** Things are said this often within the time after which silence counts as a failure. */
export const BEATS = 5;

const id = z.string().regex(/^[\w-]{1,64}$/);
const count = z.int().min(0);

const notice = z.union([
  z.object({ cancel: z.object({ task: z.string(), places: z.array(count).readonly() }) }),
  z.object({ forget: z.array(count).readonly() }),
]);

const item = z.discriminatedUnion("kind", [
  // From a server.
  z.object({ kind: z.literal("task"), id: z.string(), jobs: z.array(z.unknown()).readonly() }),
  z.object({ kind: z.literal("notice"), notice }),
  // From a worker.
  z.object({
    kind: z.literal("answers"),
    task: z.string(),
    answers: z.array(z.tuple([count, z.unknown()]).readonly()).readonly(),
  }),
  z.object({ kind: z.literal("done"), task: z.string() }),
  z.object({ kind: z.literal("returned"), task: z.string() }),
  z.object({ kind: z.literal("load"), othersBusy: count }),
  z.object({ kind: z.literal("leaving") }),
]);

const message = z.discriminatedUnion("kind", [
  /** To oneself, to learn that the queue delivers. */
  z.object({ kind: z.literal("echo") }),
  /** From a new server to all workers, which answer with `here`. */
  z.object({ kind: z.literal("hello") }),
  /** From a worker to all servers. */
  z.object({ kind: z.literal("here"), from: id, format: count, name: z.string(), slots: z.int().min(1) }),
  /** From a server to a worker, to start a link. */
  z.object({ kind: z.literal("open"), from: id, link: id, timeoutMs: z.number().min(100) }),
  z.object({ kind: z.literal("frame"), from: id, link: id, number: count, items: z.array(item) }),
  z.object({ kind: z.literal("end"), link: id }),
]);

export type Item = z.output<typeof item>;
export type Message = z.output<typeof message>;
export type MessageOf<Kind> = Extract<Message, { kind: Kind }>;

/** Undefined for what this version does not know. */
export const readMessage = (data: unknown): Message | undefined => message.safeParse(data).data;
