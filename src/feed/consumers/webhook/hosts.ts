/** A host that the operator lets clients post to. */
interface HostRule {
  /** As a parsed URL spells it. */
  readonly hostname: string;
  /** The rule matches the subdomains of `hostname`, and not `hostname` itself. */
  readonly wildcard: boolean;
  /** Undefined: any port. */
  readonly port: number | undefined;
}

const RULE = /^(\*\.)?(\[[\da-f:.]+\]|[^\s:/\\?#@*,[\]]+)(?::(\d+))?$/i;

const hostnameOf = (url: URL) => url.hostname.replace(/\.$/, "");

/** Reads `HOST`, `HOST:PORT` or `*.DOMAIN`, with or without a port. Undefined if `text` is none of these. */
export function parseHostRule(text: string): HostRule | undefined {
  const [, star, host, digits] = RULE.exec(text) ?? [];
  // An IP address has no subdomains: with a label in front, it does not parse.
  if (host === undefined || !URL.canParse(`http://${star ? "a." : ""}${host}`)) return undefined;
  const hostname = hostnameOf(new URL(`http://${host}`));
  const port = digits === undefined ? undefined : Number(digits);
  if (hostname === "" || port === 0 || (port ?? 0) > 65_535) return undefined;
  return { hostname, wildcard: star !== undefined, port };
}

/** Checks the parsed URL, which is also what is connected to. No name is resolved. */
export function isAllowed(url: URL, rules: readonly string[]): boolean {
  const hostname = hostnameOf(url);
  const port = Number(url.port || (url.protocol === "https:" ? 443 : 80));
  return rules.map(parseHostRule).some((rule) => {
    if (!rule || (rule.port ?? port) !== port) return false;
    return rule.wildcard ? hostname.endsWith(`.${rule.hostname}`) : hostname === rule.hostname;
  });
}
