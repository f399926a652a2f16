import { nearest } from "../util/nearest.js";
import { AddressError, decode, type Host, MISPLACED, parsePort, splitUrl } from "./url.js";

/** What a URL may use, which depends on who wrote it and what for. */
export interface UrlContext {
  /** The path to read for a file that the URL names. Throws if it may not be read. */
  locate(path: string): Promise<string>;
  /** The variables that fill the URL's gaps. A client's URL has none, and gets nothing from the home folder either. */
  readonly env?: NodeJS.ProcessEnv | undefined;
  /** The URL may be shared with other programs, so parameters of theirs are passed over. */
  readonly allowsUnknown?: boolean;
}

/** The context of the store's URL and the queue's. */
export const SERVER_CONTEXT: UrlContext = { locate: async (path) => path, env: process.env, allowsUnknown: true };

/** What one kind of database takes in a URL. */
export interface UrlSyntax {
  readonly product: string;
  readonly schemes: readonly string[];
  /** The parameters beyond those that every database has. */
  readonly parameters: readonly string[];
  /** Parameters that its own client has and that cannot be honoured, each with what to do in its place. */
  readonly unsupported?: Readonly<Record<string, string>>;
  /** Whether a "+" in this value, which is not yet decoded, stands for a space. */
  plusIsSpace(name: string, value: string): boolean;
}

const COMMON = [
  ...["host", "port", "user", "password", "dbname", "connect_timeout"],
  ...["ssl", "sslmode", "sslrootcert", "sslcert", "sslkey", "sslpassword", "sslcrl", "sslsni"],
  ...["ssl_min_protocol_version", "ssl_max_protocol_version"],
];
/** What other clients call the same parameters. */
const SYNONYMS = new Map([
  ["sslca", "sslrootcert"],
  ["sslcacerts", "sslrootcert"],
  ["sslcertfile", "sslcert"],
  ["sslkeyfile", "sslkey"],
  ["socket", "host"],
  ["socketpath", "host"],
]);
/** An unknown parameter of such a name may be asking for verification. */
const SOUNDS_LIKE_SECURITY = /ssl|tls|cert|verif|unauthori|binding|encrypt|requireauth|^ca$/;
/** A second value for one of these would drop the check that the first asks for. */
const SINGLE_CHECKS = ["sslcrl", "channel_binding", "require_auth"];

/** Names and keywords are compared in lower case, without "-" and "_". */
export const fold = (word: string) => word.toLowerCase().replace(/[-_]/g, "");

/** The settings of a URL under libpq's names, wherever in the URL they stand. An empty value counts as none. */
export class Parameters extends Map<string, string> {
  /** The parameters that `allowsUnknown` let through, by their names as written. */
  readonly unknown = new Map<string, string>();

  readonly #given: [name: string, value: string][] = [];

  constructor(readonly scheme: string) {
    super();
  }

  override set(name: string, value: string): this {
    if (!value) return this;
    this.#given.push([name, value]);
    return super.set(name, value);
  }

  /** Every value that `name` was given, of which `get` has the last. */
  all(name: string): string[] {
    return this.#given.flatMap(([each, value]) => (each === name ? value : []));
  }

  /** The first of `choices` is the default. */
  choice<const C extends string>(name: string, choices: readonly [C, ...C[]]): C {
    const value = fold(this.get(name) ?? choices[0]);
    const chosen = choices.find((choice) => fold(choice) === value);
    if (chosen === undefined) throw new AddressError(`${name} must be one of ${choices.join(", ")}`);
    return chosen;
  }

  flag(name: string, fallback: boolean): boolean {
    if (!this.has(name)) return fallback;
    return ["1", "true"].includes(this.choice(name, ["1", "0", "true", "false"]));
  }

  /** A number of seconds, in milliseconds. Zero or less counts as none. */
  duration(name: string): number | undefined {
    const text = this.get(name) ?? "0";
    if (!/^\s*[-+]?\d+\s*$/.test(text)) throw new AddressError(`${name} must be a whole number of seconds`);
    return Number(text) > 0 ? Math.min(1000 * Number(text), 2 ** 31 - 1) : undefined;
  }

  onlyHost(defaultPort: number): Host {
    const host = this.get("host") ?? "localhost";
    if (host.includes(",")) throw new AddressError(`a ${this.scheme}:// URL takes one host`);
    return { host, port: parsePort(this.get("port"), defaultPort) };
  }
}

/**
 * Reads a database's URL. No driver gets to see one: they fill its gaps from the server's environment and home folder,
 * let it name any file or option, and disagree on what its TLS settings mean.
 */
export function readUrl(text: string, syntax: UrlSyntax, { allowsUnknown }: UrlContext): Parameters {
  // Other programs drop a fragment, which to libpq is part of the last value.
  const trimmed = allowsUnknown && !/password=[^&]*$/.test(text) ? text.replace(/#[^@&=]*$/, "") : text;
  const { scheme, user, password, hosts, path, query } = splitUrl(trimmed, syntax.schemes);
  // A "/" in a password ends the host early, and errors would show the pieces as a host and a database.
  if (path.includes("#") || (path.includes("@") && !(allowsUnknown && user && !/[/:]/.test(path))))
    throw new AddressError(MISPLACED);
  const parameters = new Parameters(scheme)
    .set("user", user)
    .set("password", password)
    .set("host", hosts.map(({ host }) => host).join(","))
    .set("port", hosts.some(({ port }) => port) ? hosts.map(({ port }) => port).join(",") : "")
    .set("dbname", decode(path));

  const known = [...COMMON, ...syntax.parameters];
  let followsPassword = false;
  for (const [encoded, value] of query) {
    const written = decode(encoded);
    const folded = SYNONYMS.get(fold(written)) ?? fold(written);
    const name = known.find((each) => fold(each) === folded);
    const decoded = decode(syntax.plusIsSpace(folded, value) ? value.replaceAll("+", " ") : value);
    const unsupported = Object.entries(syntax.unsupported ?? {}).find(([each]) => fold(each) === folded);
    if (name) parameters.set(name, decoded);
    else if (unsupported) throw new AddressError(`${unsupported[0]} is not supported: ${unsupported[1]}`);
    else if (!user && query.flat().join().includes("@") && hosts[0]?.port) throw new AddressError(MISPLACED);
    else if (allowsUnknown && !SOUNDS_LIKE_SECURITY.test(folded)) parameters.unknown.set(written, decoded);
    else {
      const meant = nearest(written, known);
      // The name may be the rest of a password that has a "&" in it.
      const shown = followsPassword ? ' (in a password, write "&" as %26)' : `: ${JSON.stringify(written)}`;
      const hint = meant ? `; did you mean ${meant}?` : "";
      throw new AddressError(`the URL has a parameter that is not one of ${syntax.product}'s${shown}${hint}`);
    }
    followsPassword = folded.endsWith("password") || (followsPassword && !name);
  }
  const repeated = SINGLE_CHECKS.find((name) => new Set(parameters.all(name)).size > 1);
  if (repeated) throw new AddressError(`the URL gives ${repeated} two values; keep one`);
  return parameters;
}
