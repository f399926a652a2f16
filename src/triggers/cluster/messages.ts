import type { ErrorCode } from "../../protocol/errors.js";
import type { News } from "../../store/roster.js";

/** What a server can ask all the others to do: see who is there, follow the connectors, or write its report. */
export type Request = "greet" | "follow" | "report";

/** What passes between servers. One that has missed a message reads the store again, and ignores a kind that it does not know. */
export type Message =
  | News
  | Readonly<{ kind: "ask"; request: Request; from: string; token: string }>
  | Readonly<{ kind: "done"; from: string; token: string }>
  /** For the server where each one's client is: these triggers have new deltas. */
  | Readonly<{ kind: "moved"; numbers: readonly number[] }>
  | Readonly<{ kind: "failed"; number: number; time: number; code: ErrorCode; message: string }>
  /** For the trigger's owner. */
  | Readonly<{ kind: "poll"; number: number; timelimit: number | undefined }>;

/** These keep a message under PostgreSQL's limit. A character takes at most 6 bytes. */
export const MAX_NUMBERS = 400;
export const MAX_TEXT_LENGTH = 1200;

export function parseMessage(text: string): Message | undefined {
  try {
    return JSON.parse(text) ?? undefined;
  } catch {
    return undefined;
  }
}
