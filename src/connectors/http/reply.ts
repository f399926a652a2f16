import { STATUS_CODES } from "node:http";
import { type Json, parseExact, textAt, valueAt } from "./json.js";
import type { RawReply } from "./transport.js";

/** The service answered, but not with what was asked for. */
export class HttpError extends Error {
  constructor(
    message: string,
    readonly status: number,
    /** The service's own name for the error, such as `RecordNotFound`. */
    readonly code: string | undefined,
  ) {
    super(message);
  }
}

export function header({ headers }: Pick<RawReply, "headers">, name: string): string | undefined {
  const value = headers[name];
  return Array.isArray(value) ? value.join(", ") : value;
}

/** Throws unless the body is one whole JSON value. The error repeats none of it. */
export function bodyOf(reply: RawReply): Json {
  const type = header(reply, "content-type") ?? "";
  const charset = /charset="?([\w-]+)/i.exec(type)?.[1] ?? "utf-8";
  let text: string;
  try {
    text = new TextDecoder(charset, { fatal: true }).decode(reply.bytes);
  } catch {
    throw new Error(`the reply is not valid ${charset} text`);
  }
  try {
    return parseExact(text);
  } catch {
    const found = /^\s*</.test(text) ? "HTML or XML" : text.trim() === "" ? "an empty body" : "malformed or cut short";
    throw new Error(`the reply is not JSON: it is ${found}`);
  }
}

/** The code and message of an error reply, from the members where services commonly put them. */
export function errorDetailsOf(reply: RawReply): { code: string | undefined; text: string } {
  let body: Json | undefined;
  try {
    body = bodyOf(reply);
  } catch {
    return { code: undefined, text: "" };
  }
  const error = Array.isArray(body) ? body[0] : (valueAt(body, ["errors", "0"]) ?? body);
  const code = textAt(error, "errorCode") ?? textAt(error, "error");
  const texts = ["message", "error_description", "description", "detail", "error.message"].flatMap((path) =>
    [body, error].map((holder) => textAt(holder, ...path.split("."))),
  );
  return { code, text: [...new Set([code, ...texts])].filter(Boolean).join(": ") };
}

export function showStatus(status: number): string {
  return `${status} ${STATUS_CODES[status] ?? ""}`.trim();
}

/** The milliseconds until `time`, by the service's clock where it shows one. */
export function msUntil(time: number, reply: RawReply): number {
  return Math.max(0, time - (Date.parse(header(reply, "date") ?? "") || Date.now()));
}

export function retryAfterMs(reply: RawReply): number | undefined {
  const text = header(reply, "retry-after")?.trim() ?? "";
  if (/^\d+(\.\d+)?$/.test(text)) return Number(text) * 1000;
  const time = /[a-z]/i.test(text) ? Date.parse(text) : Number.NaN;
  return Number.isNaN(time) ? undefined : msUntil(time, reply);
}

const LINK = /<([^<>]*)>((?:"(?:[^"\\]|\\.)*"|[^"<])*)/g;
const LINK_PARAMETER = /;\s*([\w*-]+)\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s;,]*))/g;

/** The target of `rel="next"` in a Link header (RFC 8288). */
export function nextLink(links: string | undefined): string | undefined {
  for (const [, target, parameters = ""] of links?.matchAll(LINK) ?? []) {
    const rel = [...parameters.matchAll(LINK_PARAMETER)].find(([, name]) => name?.toLowerCase() === "rel");
    if (/(^|\s)next(\s|$)/i.test(rel?.[2] ?? rel?.[3] ?? "")) return target;
  }
  if (links && /rel\s*=\s*"?next\b/i.test(links.replace(LINK, ""))) throw new Error("the Link header is malformed");
  return undefined;
}
