import { unescape as percentDecode } from "node:querystring";

/** A URL that can never work as it is. The message repeats no value from it but a file's path. */
export class AddressError extends Error {
  override readonly name = "AddressError";
}

/** The parts of `scheme://user:password@host:port,host:port/path?name=value`. A part that is left out is empty. */
export interface UrlParts {
  /** In lower case. */
  readonly scheme: string;
  readonly user: string;
  readonly password: string;
  /** At least one. */
  readonly hosts: readonly Readonly<{ host: string; port: string }>[];
  /** Without its first slash. Still percent-encoded. */
  readonly path: string;
  /** Still percent-encoded. */
  readonly query: readonly (readonly [name: string, value: string])[];
}

export const MISPLACED = 'the URL has a "#", "/" or "@" out of place; in a password, write %23, %2F and %40';
const HOST = /^(?:\[([^\]]+)\]|([^:[\]]*))(?::(\d*))?$/;

/** A "%" that starts no escape stands for itself. */
export function decode(text: string): string {
  const decoded = percentDecode(text);
  // PostgreSQL's protocol would read what follows as another parameter.
  if (decoded.includes("\0")) throw new AddressError("the URL cannot hold a zero byte (%00)");
  return decoded;
}

/** The position of the "@" that ends the user and password, or -1. As in libpq, they may hold "?" and "#". */
function endOfCredentials(text: string): number {
  const [beforePath = ""] = text.split("/", 1);
  const [beforeQuery = ""] = beforePath.split("?", 1);
  if (beforeQuery.includes("@")) return beforeQuery.lastIndexOf("@");
  const isQuery = /^[^?]*\?[^@]*=/.test(beforePath) && beforeQuery.split(",").every((host) => HOST.test(host));
  return isQuery ? -1 : beforePath.lastIndexOf("@");
}

/** Follows libpq's grammar, which `URL` does not: several hosts, a user with no host, and no fragment. */
export function splitUrl(text: string, schemes: readonly string[]): UrlParts {
  // A URL that comes from a file often ends in a line break.
  const [, written = "", rest = ""] = /^(\w+):\/\/(.*)$/s.exec(text.trim().replace(/[\t\r\n]/g, "")) ?? [];
  const scheme = written.toLowerCase();
  if (!schemes.includes(scheme))
    throw new AddressError(`the URL must start with ${schemes.map((each) => `${each}://`).join(" or ")}`);

  const end = endOfCredentials(rest);
  const [user = "", password = ""] = rest.slice(0, Math.max(end, 0)).split(/:(.*)/s);
  const [, authority = "", path = "", query = ""] = /^([^/?]*)\/?([^?]*)\??(.*)$/s.exec(rest.slice(end + 1)) ?? [];
  const hosts = authority.split(",").map((each) => {
    const [matched, bracketed, plain = "", port = ""] = HOST.exec(each) ?? [];
    if (matched !== undefined && !each.includes("#")) return { host: decode(bracketed ?? plain), port };
    throw new AddressError(/[#@]/.test(rest.slice(end + 1)) ? MISPLACED : "the URL has an invalid host or port");
  });
  const pairs = query.split("&").filter(Boolean);
  return {
    scheme,
    user: decode(user),
    password: decode(password),
    hosts,
    path,
    query: pairs.map((pair) => pair.split(/=(.*)/s)).map(([name = "", value = ""]) => [name, value]),
  };
}

/** The parameters whose values can have an "@": names, passwords and paths. */
const MAY_HOLD_AT = /^(user|pass|host|socket|dbname|ssl|server|options|application|fallback)[\w-]*$/i;

/** The path of a database URL as it is written. It is "" if the URL is not valid, or if it may be part of a password. */
export function pathOfUrl(text: string): string {
  try {
    const { path, query } = splitUrl(text, ["postgres", "postgresql", "mysql", "mariadb"]);
    const hasStrayAt = query.some(([name, value]) => (name + value).includes("@") && !MAY_HOLD_AT.test(name));
    return /[@#]/.test(path) || hasStrayAt ? "" : path;
  } catch {
    return "";
  }
}

export interface Host {
  /** A name, an IP address, or a path that leads to a Unix socket. */
  readonly host: string;
  readonly port: number;
}

export const isSocket = (host: string) => host.startsWith("/");

export function showHost({ host, port }: Host): string {
  return isSocket(host) ? host : `${host.includes(":") ? `[${host}]` : host}:${port}`;
}

export function parsePort(text: string | undefined, fallback: number): number {
  const port = !text ? fallback : /^\s*\d+\s*$/.test(text) ? Number(text) : 0;
  if (port < 1 || port > 65535) throw new AddressError("the URL has an invalid port");
  return port;
}
