import { isInteger, LosslessNumber, parse } from "lossless-json";
import type { Parameter } from "../../../engine/statement.js";
import { parseJson } from "../../../protocol/json.js";
import type { WireType } from "../../../protocol/types.js";
import { SQL_NULL } from "./rows.js";

const DATE_TIME = /^(\d{4}-\d\d-\d\d)T(\d\d:\d\d(?::[\d.]+)?)/;
/** .NET's `[-][days.]hours:minutes:seconds[.fraction]`. */
const TIME_SPAN = /^(-?)(?:(\d+)\.)?(\d+):(\d\d):(\d\d(?:\.\d+)?)$/;

function inputsOf(request: unknown): unknown[] | undefined {
  const { method, params } = (request ?? {}) as { method?: unknown; params?: { inputs?: unknown; 1?: unknown } | null };
  const inputs = method === "create-resultset" ? (params?.inputs ?? params?.[1]) : undefined;
  return Array.isArray(inputs) ? inputs : undefined;
}

/**
 * Gives back their text to the inputs that were written with a point or an exponent. An interval of `90.0` is seconds
 * and one of `90` is microseconds, and a decimal may have more digits than a double.
 */
export function keepFractions(message: unknown, text: string): void {
  const requests = [message].flat().map(inputsOf);
  if (!requests.some((inputs) => inputs?.some((input) => typeof input === "number"))) return;
  const exact = [parse(text, null, { onDuplicateKey: ({ newValue }) => newValue })].flat().map(inputsOf);
  for (const [index, inputs] of requests.entries()) {
    for (const [at, input] of exact[index]?.entries() ?? []) {
      if (inputs && input instanceof LosslessNumber && !isInteger(input.value)) inputs[at] = input;
    }
  }
}

/** Respells inputs as the engine takes them. Node leaves out unset ones at the end, where the others send null. */
export function nativeInputs(inputs: readonly unknown[], parameters: readonly Parameter[], java: boolean): unknown[] {
  const length = Math.max(inputs.length, parameters.length);
  return Array.from({ length }, (_, at) => nativeInput(inputs[at] ?? null, parameters[at]?.type, java));
}

function nativeInput(value: unknown, type: WireType | undefined, java: boolean): unknown {
  if (value instanceof LosslessNumber) {
    return type === "DECIMAL" ? value.value : Number(value.value);
  }
  if (typeof value === "number" || typeof value === "bigint") {
    if (type === "BOOLEAN" && (value === 0 || value === 1)) return value === 1;
    if (type === "INTERVAL") return `${value} microseconds`;
    return type === "TIME" ? timeOfDay(Number(value)) : value;
  }
  if (typeof value !== "string") return value;
  switch (type) {
    case "DATE":
      return DATE_TIME.exec(value)?.[1] ?? value;
    case "TIME":
      return DATE_TIME.exec(value)?.[2] ?? value;
    case "INTERVAL":
      return value.replace(TIME_SPAN, (_, sign, days = 0, h, m, s) => `${sign}P${days}DT${h}H${m}M${s}S`);
    case "JSON":
      return value === SQL_NULL ? null : java ? value : fromJsonText(value);
    default:
      return value;
  }
}

function timeOfDay(micros: number): string | number {
  if (micros < 0 || micros >= 86_400e6) return micros;
  return `${new Date(Math.floor(micros / 1000)).toISOString().slice(11, 23)}${String(micros % 1000).padStart(3, "0")}`;
}

/** Only Java can send a JSON value as itself. From the others, text that is no JSON is a JSON string. */
function fromJsonText(text: string): unknown {
  try {
    return parseJson(text);
  } catch {
    return text;
  }
}
