import { nearest } from "../util/nearest.js";

/** The options that every type of setting takes. */
export interface SettingOptions<T> {
  readonly description: string;
  readonly required?: boolean;
  readonly default?: T;
  /** The environment variable to read when the setting is not given. Unused once a client has chosen an address. */
  readonly env?: string;
  /** The value is kept out of errors, logs and listings. */
  readonly secret?: boolean;
  /**
   * The value decides where secrets are sent, so a client that sets it gets none of the server's. True by default for
   * a URL, and for a key that ends in a word such as `url`, `host`, `port` or `endpoint`.
   */
  readonly address?: boolean;
}

interface Range {
  readonly min?: number;
  readonly max?: number;
}

/** A value, or what is wrong with it. A problem never repeats the value, which may be a secret. */
export type Parsed<T> = Readonly<{ value: T }> | Readonly<{ problems: readonly string[] }>;

/** One declared setting, whose value is a `T`. */
export interface Setting<T = unknown> extends SettingOptions<unknown> {
  /** For listings: `text`, `integer`, `a | b`. */
  readonly type: string;
  /** Also reads the text that an environment variable would hold. `key` is for the problems to name. */
  parse(input: unknown, key: string): Parsed<T>;
}

export type Settings = Readonly<Record<string, Setting>>;

/** The parsed values of declared settings. One that is neither required nor has a default may be undefined. */
export type SettingValues<S extends Settings> = {
  readonly [K in keyof S]: S[K] extends Setting<infer T> ? T : never;
};

type ValueOf<T, O> = O extends { required: true } | { default: NonNullable<unknown> } ? T : T | undefined;

/** A validator that follows Standard Schema, as those of zod, valibot and arktype do. */
export interface Schema<Input, Output> {
  readonly "~standard": {
    readonly types?: { readonly input: Input; readonly output: Output } | undefined;
    readonly validate: (value: unknown) => SchemaResult<Output> | Promise<SchemaResult<Output>>;
  };
}

type SchemaResult<T> = Readonly<{ value: T; issues?: undefined }> | Readonly<{ issues: readonly SchemaIssue[] }>;

interface SchemaIssue {
  readonly message: string;
  readonly path?: readonly (PropertyKey | { readonly key: PropertyKey })[] | undefined;
}

/**
 * Settings that can never work as they are. Throw it while opening a connector: for a configured one it fails the
 * server's start, whereas any other error means that the source is down, and is retried.
 */
export class SettingsError extends Error {
  override readonly name = "SettingsError";
  readonly problems: readonly string[];

  constructor(problems: string | readonly string[]) {
    const all = [problems].flat();
    super(all.length === 1 ? all[0] : `${all.length} problems with its settings:\n  - ${all.join("\n  - ")}`);
    this.problems = all;
  }
}

const MS_PER_UNIT: Readonly<Record<string, number>> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };
/** Node fires a longer timer at once. */
const MAX_TIMER_MS = 2 ** 31 - 1;

function toNumber(input: unknown): number | undefined {
  const value = typeof input === "string" && /^\s*[-+]?(\d+\.?\d*|\.\d+)\s*$/.test(input) ? Number(input) : input;
  return typeof value === "number" && Number.isFinite(value) ? value : undefined;
}

/** A number is milliseconds already; text may have a unit. */
export function toMilliseconds(input: unknown): number | undefined {
  const [, amount, unit = ""] = /^\s*(\d*\.?\d+)\s*(ms|s|m|h|d)\s*$/.exec(String(input)) ?? [];
  const perUnit = MS_PER_UNIT[unit];
  return typeof input === "string" && perUnit ? Math.round(Number(amount) * perUnit) : toNumber(input);
}

function within(value: number | undefined, { min = -Infinity, max = Infinity }: Range): number | undefined {
  return value !== undefined && value >= min && value <= max ? value : undefined;
}

function showRange({ min, max }: Range): string {
  if (min === undefined) return max === undefined ? "" : ` of at most ${max}`;
  return max === undefined ? ` of at least ${min}` : ` from ${min} to ${max}`;
}

/** A setting whose `read` gives undefined for whatever is not `expected`. */
function scalar<T, O extends SettingOptions<unknown>>(
  type: string,
  expected: string,
  options: O,
  read: (input: unknown) => T | undefined,
): Setting<ValueOf<T, O>> {
  return {
    ...options,
    type,
    parse(input, key) {
      const value = read(input);
      return value === undefined ? { problems: [`"${key}" must be ${expected}`] } : { value: value as ValueOf<T, O> };
    },
  };
}

function validate<T>(schema: Schema<unknown, T>, input: unknown, key: string): Parsed<T> {
  const result = schema["~standard"].validate(input);
  if (result instanceof Promise) throw new TypeError(`the schema of "${key}" must not be asynchronous`);
  if (!result.issues) return { value: result.value };
  return {
    problems: result.issues.map(({ message, path = [] }) => {
      const steps = path.map((step) => String(typeof step === "object" ? step.key : step));
      return `"${[key, ...steps].join(".")}": ${message}`;
    }),
  };
}

function fromJsonText(input: unknown): unknown {
  if (typeof input !== "string" || !/^\s*[[{]/.test(input)) return input;
  try {
    return JSON.parse(input);
  } catch {
    return input;
  }
}

/** Declares a setting. Parsing, the TypeScript type, validation and the listings all come from the declaration. */
export const setting = {
  text: <const O extends SettingOptions<string>>(options: O): Setting<ValueOf<string, O>> =>
    scalar("text", "text", options, (input) => (typeof input === "string" ? input : undefined)),

  /** An absolute URL, as the text that was given. */
  url: <const O extends SettingOptions<string>>(options: O): Setting<ValueOf<string, O>> => ({
    address: true,
    ...scalar("URL", "a URL that starts with its scheme, such as https://", options, (input) =>
      typeof input === "string" && /^[a-z][\w+.-]*:\/\//i.test(input) && URL.canParse(input) ? input : undefined,
    ),
  }),

  integer: <const O extends SettingOptions<number> & Range>(options: O): Setting<ValueOf<number, O>> =>
    scalar("integer", `a whole number${showRange(options)}`, options, (input) => {
      const value = within(toNumber(input), options);
      return Number.isSafeInteger(value) ? value : undefined;
    }),

  number: <const O extends SettingOptions<number> & Range>(options: O): Setting<ValueOf<number, O>> =>
    scalar("number", `a number${showRange(options)}`, options, (input) => within(toNumber(input), options)),

  boolean: <const O extends SettingOptions<boolean>>(options: O): Setting<ValueOf<boolean, O>> =>
    scalar("boolean", "true or false", options, (input) => {
      const text = typeof input === "object" ? "" : String(input);
      return /^(true|1)$/i.test(text) ? true : /^(false|0)$/i.test(text) ? false : undefined;
    }),

  /** Milliseconds, given as a number or as text such as `"30s"` (`ms`, `s`, `m`, `h`, `d`). At most 24 days. */
  duration: <const O extends SettingOptions<number | string>>(options: O): Setting<ValueOf<number, O>> =>
    scalar("duration", 'milliseconds or a duration such as "30s", of at most 24 days', options, (input) =>
      within(toMilliseconds(input), { min: 0, max: MAX_TIMER_MS }),
    ),

  choice: <const C extends string, const O extends SettingOptions<NoInfer<C>>>(
    choices: readonly C[],
    options: O,
  ): Setting<ValueOf<C, O>> =>
    scalar(choices.join(" | "), `one of ${choices.map((choice) => `"${choice}"`).join(", ")}`, options, (input) =>
      choices.find((choice) => choice === input),
    ),

  /** A list or an object that `schema` validates. An environment variable holds it as JSON. */
  json: <Input, Output, const O extends SettingOptions<NoInfer<Input>>>(
    schema: Schema<Input, Output>,
    options: O,
  ): Setting<ValueOf<Output, O>> => ({
    ...options,
    type: "JSON",
    parse: (input, key) => validate(schema, fromJsonText(input), key) as Parsed<ValueOf<Output, O>>,
  }),
};

export function isAddress(key: string, declared: Setting): boolean {
  const words = key.replace(/(?<=[a-z0-9])(?=[A-Z])/g, "_");
  return declared.address ?? /(^|[_-])(ur[li]|host|hostname|port|endpoint|(sub)?domain|address|server)$/i.test(words);
}

/** Parses `given`, where null counts as absent, and fills in defaults. It reads no environment variable. */
export function parseSettings(
  settings: Settings,
  given: Readonly<Record<string, unknown>>,
  missing: (key: string, declared: Setting) => string | undefined = (key) => `"${key}" is required`,
): { values: Record<string, unknown>; problems: string[] } {
  const keys = Object.keys(settings);
  const values: Record<string, unknown> = {};
  const problems = Object.keys(given)
    .filter((key) => !keys.includes(key))
    .map((key) => {
      const meant = nearest(key.replace(/[-_]/g, ""), keys);
      const known = keys.length > 0 ? `the settings are ${keys.join(", ")}` : "it has no settings";
      return `"${key}" is not a setting (${meant ? `did you mean "${meant}"?` : known})`;
    });

  for (const [key, declared] of Object.entries(settings)) {
    const input = given[key] ?? declared.default;
    if (input === undefined || (input === "" && declared.required)) {
      const problem = declared.required && missing(key, declared);
      if (problem) problems.push(problem);
      continue;
    }
    const parsed = declared.parse(input, key);
    if ("value" in parsed) values[key] = parsed.value;
    else problems.push(...parsed.problems);
  }
  return { values, problems };
}
