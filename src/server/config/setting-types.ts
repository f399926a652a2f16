import { resolve } from "node:path";
import { inspect } from "node:util";
import { parseHostRule } from "../../feed/consumers/webhook/hosts.js";

/** One setting, with each of its spellings. */
export interface ServerSetting<T = unknown> {
  /** The key in the configuration file, and the flag without its dashes. */
  readonly name: string;
  /** The table of the configuration file that has its key, unless that is at the top. */
  readonly table: string | undefined;
  readonly variable: string;
  /** What stands for the value in `--help`. Empty for a flag that takes none. */
  readonly placeholder: string;
  readonly description: string;
  /** The flag may be repeated, and the variable holds a list separated as `PATH` is. */
  readonly list: boolean;
  /** Separates that list instead, where an item may hold a colon. */
  readonly separator?: string;
  /** Takes the value itself or its text. `source` names it in an error; relative paths start at `baseDir`. */
  parse(value: unknown, source: string, baseDir: string): T;
}

interface ValueType<T> {
  readonly placeholder: string;
  readonly expected: string;
  readonly list?: boolean;
  /** No error repeats the value. */
  readonly secret?: boolean;
  /** Undefined if the value does not fit. */
  read(value: unknown, baseDir: string): T | undefined;
}

export const text = (placeholder: string, expected: string): ValueType<string> => ({
  placeholder,
  expected,
  read: (value) => (typeof value === "string" && value.trim() !== "" ? value : undefined),
});

export const path = (placeholder: string): ValueType<string> => ({
  placeholder,
  expected: "a path",
  read: (value, baseDir) => (typeof value === "string" && value !== "" ? resolve(baseDir, value) : undefined),
});

/** Reads a number that `fits`, given as itself or as text that matches `form`. */
const readNumber = (form: RegExp, fits: (number: number) => boolean) => (value: unknown) => {
  const number = typeof value === "string" && form.test(value) ? Number(value) : value;
  return typeof number === "number" && fits(number) ? number : undefined;
};

export const integer = (placeholder: string, min: number, max: number): ValueType<number> => ({
  placeholder,
  expected: `a whole number from ${min} to ${max}`,
  read: readNumber(/^\d+$/, (number) => Number.isInteger(number) && number >= min && number <= max),
});

export const listOf = (item: ValueType<string>): ValueType<readonly string[]> => ({
  placeholder: item.placeholder,
  expected: `${item.expected}, or a list of them`,
  list: true,
  read(value, baseDir) {
    const items = [value].flat().map((one) => item.read(one, baseDir));
    return items.every((one) => one !== undefined) ? items : undefined;
  },
});

export const hostRule: ValueType<string> = {
  placeholder: "HOST",
  expected: "a host such as example.com, example.com:8443, *.example.com or [::1]",
  read: (value) => (typeof value === "string" && parseHostRule(value.trim()) ? value.trim() : undefined),
};

export const sizeIn = (min: number, max: number, expected: string): ValueType<number> => ({
  placeholder: "SIZE",
  expected,
  read(value) {
    const match = /^(\d+(?:\.\d+)?) *(?:([kmgt])(i?))?b?$/i.exec(typeof value === "object" ? "" : String(value));
    if (!match) return undefined;
    const [, amount, unit = " ", binary] = match;
    const bytes = Math.round(Number(amount) * (binary ? 1024 : 1000) ** " kmgt".indexOf(unit.toLowerCase()));
    return bytes >= min && bytes <= max ? bytes : undefined;
  },
});

export const size = sizeIn(16e6, Number.MAX_SAFE_INTEGER, "a size of at least 16MB, such as 512MB or 2GB");

/** Node's timers reach no further. */
const MAX_SECONDS = 2_000_000;

export const secondsFrom = (min: number, max = MAX_SECONDS): ValueType<number> => ({
  placeholder: "SECONDS",
  expected: `a number of seconds from ${min} to ${max}`,
  read: readNumber(/^\d+(\.\d+)?$/, (seconds) => seconds >= min && seconds <= max),
});

export const SWITCH_VALUES: ReadonlyMap<unknown, boolean> = new Map<unknown, boolean>([
  ...[true, "true", "1"].map((value) => [value, true] as const),
  ...[false, "false", "0"].map((value) => [value, false] as const),
]);

export const onOrOff: ValueType<boolean> = {
  placeholder: "",
  expected: "true or false",
  read: (it) => SWITCH_VALUES.get(it),
};

export const token: ValueType<string> = {
  placeholder: "TOKEN",
  expected: "text of 1 to 4096 characters, with no blank at either end",
  secret: true,
  read: (value) => (typeof value === "string" && /^\S(.{0,4094}\S)?$/.test(value) ? value : undefined),
};

export const interval: ValueType<number> = {
  placeholder: "SECONDS",
  expected: "0, or a number of seconds from 0.01 to a year",
  read: readNumber(/^[\d.]+$/, (seconds) => seconds === 0 || (seconds >= 0.01 && seconds <= 366 * 86_400)),
};

export const oneOf = <T extends string>(placeholder: string, choices: readonly T[]): ValueType<T> => ({
  placeholder,
  expected: `one of ${choices.join(", ")}`,
  read: (value) => choices.find((known) => known === value),
});

export const queueUrl: ValueType<string> = {
  placeholder: "URL",
  expected: "a redis://, rediss:// or postgres:// URL",
  secret: true,
  read: (value) => (typeof value === "string" && /^(rediss?|postgres(ql)?):\/\//i.test(value) ? value : undefined),
};

export function declare<T>(name: string, type: ValueType<T>, description: string, table?: string): ServerSetting<T> {
  return {
    name,
    table,
    variable: `TRIGGERWARE_${name.toUpperCase().replaceAll("-", "_")}`,
    placeholder: type.placeholder,
    description,
    list: type.list ?? false,
    parse(value, source, baseDir) {
      const parsed = type.read(value, baseDir);
      if (parsed !== undefined) return parsed;
      if (type.secret) throw new Error(`${source} must be ${type.expected}`);
      // A table in the wrong place may hold a password, so its contents are not shown.
      throw new Error(`${source} must be ${type.expected}, not ${inspect(value, { depth: -1 })}`);
    },
  };
}
