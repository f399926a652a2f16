import { isDeepStrictEqual } from "node:util";
import { isAddress, parseSettings, type Setting, type Settings, SettingsError } from "../settings.js";
import { isSecretName, redactor, secretsInUrl } from "./secrets.js";

type Values = Readonly<Record<string, unknown>>;

export interface ResolvedSettings {
  readonly values: Values;
  /** What `values` was parsed from. */
  readonly given: Values;
  /** Masks every secret among them in a text. */
  redact(text: string): string;
}

const VARIABLE = /\$(\$?)\{([A-Za-z_]\w*)\}/g;
/** Members of a secret object that say how to sign in, which error messages need to be able to name. */
const PUBLIC_MEMBER = /^(type|kind|style|name|header|scopes?|.*ur[li])$/i;

function mapStrings(value: unknown, change: (text: string, member: string) => string, member = ""): unknown {
  if (typeof value === "string") return change(value, member);
  if (Array.isArray(value)) return value.map((item) => mapStrings(item, change, member));
  if (typeof value !== "object" || value === null || value instanceof Date) return value;
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, mapStrings(item, change, key)]));
}

function secretsIn(value: unknown, declared: Setting | undefined): string[] {
  const secrets: string[] = [];
  mapStrings(value, (text, member) => {
    secrets.push(...secretsInUrl(text));
    if (declared?.secret && !PUBLIC_MEMBER.test(member))
      secrets.push(text, text.replace(/^(Bearer|Basic|Token) +/i, ""));
    return text;
  });
  return secrets;
}

/** Replaces each `${VAR}` in a configured value, and lists the variables. `$${VAR}` is that text itself. */
export function expand(value: unknown, env: NodeJS.ProcessEnv): { value: unknown; variables: string[] } {
  const variables: string[] = [];
  const replace = (whole: string, escaped: string, variable: string) => {
    if (escaped) return whole.slice(1);
    variables.push(variable);
    return env[variable] ?? whole;
  };
  return { value: mapStrings(value, (text) => text.replace(VARIABLE, replace)), variables };
}

/** The configured text that expands to `text` itself. */
export function withoutVariables(text: string): string {
  return text.replace(/\$\{[A-Za-z_]\w*\}/g, (variable) => `$${variable}`);
}

const present = (values: Values) => Object.entries(values).filter(([, value]) => value !== undefined && value !== null);
const quoted = (keys: readonly string[]) => keys.map((key) => `"${key}"`).join(", ");

/**
 * Resolves an activation's settings from the client's, then the configured ones, then the environment, then defaults.
 * Throws a `SettingsError` that lists every problem.
 *
 * The server's secrets go only where its operator sent them. Once a client gives an address other than the operator's,
 * no environment fallback applies, and a configured value that may hold a secret is refused.
 */
export function resolveSettings(
  settings: Settings,
  from: { readonly client: Values; readonly configured: Values; readonly env: NodeJS.ProcessEnv },
): ResolvedSettings {
  const { env } = from;
  const declared = new Map(Object.entries(settings));
  const client = new Map(present(from.client));
  const configured = new Map(present(from.configured).map(([key, value]) => [key, expand(value, env)]));
  const fallback = (key: string) => env[declared.get(key)?.env ?? ""] || undefined;

  const redirected = [...declared]
    .filter(([key, each]) => client.has(key) && isAddress(key, each))
    .filter(
      ([key, each]) => !isDeepStrictEqual(client.get(key), configured.get(key)?.value ?? fallback(key) ?? each.default),
    )
    .map(([key]) => key);

  const given = new Map(client);
  const problems: string[] = [];
  const reported = new Set<string>();
  const secrets: string[] = [];
  for (const [key, { value, variables }] of configured) {
    if (client.has(key)) continue;
    const unset = variables.filter((variable) => env[variable] === undefined);
    const guarded = declared.get(key)?.secret || variables.length > 0 || secretsIn(value, undefined).length > 0;
    if (guarded && redirected.length > 0) {
      problems.push(
        `the configured "${key}" is for the configured address: give your own, or leave out ${quoted(redirected)}`,
      );
      reported.add(key);
    } else if (unset.length > 0) {
      problems.push(...unset.map((variable) => `"${key}" uses the environment variable ${variable}, which is not set`));
      reported.add(key);
    } else {
      given.set(key, value);
      const hidden = declared.get(key)?.secret ? variables.filter(soundsLikeNoAddress) : variables.filter(isSecretName);
      secrets.push(...hidden.map((variable) => env[variable] ?? ""));
    }
  }
  for (const key of declared.keys()) {
    if (redirected.length === 0 && !given.has(key) && fallback(key)) given.set(key, fallback(key));
  }

  const inputs = Object.fromEntries(given);
  const parsed = parseSettings(settings, inputs, (key, { env: variable }) => {
    if (reported.has(key)) return undefined;
    if (!variable) return `"${key}" is required`;
    if (redirected.length === 0) return `"${key}" is required (or set ${variable} for the server)`;
    return `"${key}" is required (the server's ${variable} is not used with a client's ${quoted(redirected)})`;
  });
  for (const key of new Set([...given.keys(), ...declared.keys()])) {
    secrets.push(...secretsIn([given.get(key), parsed.values[key]], declared.get(key)));
  }

  const redact = redactor(secrets);
  problems.push(...parsed.problems);
  if (problems.length > 0) throw new SettingsError(problems.map(redact));
  return { values: parsed.values, given: inputs, redact };
}

/** A secret URL is often put together from variables, and an error is of little use without its host and port. */
function soundsLikeNoAddress(variable: string): boolean {
  return !/(HOST|PORT)$/i.test(variable);
}

/** The problems of configured settings that are not in use yet, so that a client or a variable may still complete them. */
export function inactiveProblems(settings: Settings, configured: Values): string[] {
  const known = present(configured).filter(([key, value]) => !(key in settings) || !expand(value, {}).variables.length);
  const redact = redactor(known.flatMap(([key, value]) => secretsIn(value, settings[key])));
  return parseSettings(settings, Object.fromEntries(known), () => undefined).problems.map(redact);
}
