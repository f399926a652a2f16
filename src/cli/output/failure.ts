import { ConnectionException, TriggerwareClientException } from "../../client/errors.js";
import { printable, widthOf } from "../../client/results/table.js";
import { messageOf } from "../../protocol/errors.js";
import { ExitCode, UsageError } from "../usage.js";

export function exitCodeOf(error: unknown): number {
  if (error instanceof UsageError) return ExitCode.usage;
  return error instanceof ConnectionException ? ExitCode.connection : ExitCode.failed;
}

/** A sink's definition holds its secret and its address, which standard error would carry into logs. */
const MAY_HOLD_SECRET = /\bcreate\s+sink\b|\bwhsec_/i;

/** The lines for standard error. An error that has a position in `query` shows it. */
export function describeFailure(error: unknown, query?: string): string {
  const message = messageOf(error).split("\n").map(printable).join("\n");
  const position = error instanceof TriggerwareClientException ? error.data.position : undefined;
  const shows = query !== undefined && position !== undefined && !MAY_HOLD_SECRET.test(query);
  return `error: ${message}\n${shows ? pointAt(query, position) : ""}`;
}

const CONTEXT_CHARACTERS = 60;

function pointAt(query: string, position: number): string {
  const show = (characters: string[]) => printable(characters.join("").replaceAll("\t", " "));
  const before = [...(query.slice(0, position).split("\n").at(-1) ?? "")];
  const after = [...(query.slice(position).split(/\r?\n/, 1)[0] ?? "")];
  const left = (before.length > CONTEXT_CHARACTERS ? "..." : "") + show(before.slice(-CONTEXT_CHARACTERS));
  const right = show(after.slice(0, CONTEXT_CHARACTERS)) + (after.length > CONTEXT_CHARACTERS ? "..." : "");
  return `  ${left}${right}\n  ${" ".repeat(widthOf(left))}^\n`;
}
