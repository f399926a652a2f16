import { X509Certificate } from "node:crypto";
import { readFile } from "node:fs/promises";
import { isIP } from "node:net";
import * as tls from "node:tls";
import { messageOf } from "../protocol/errors.js";
import { fold, type Parameters, type UrlContext } from "./parameters.js";
import { AddressError } from "./url.js";

export interface Tls {
  /** `allow` tries a plain connection first, and `prefer` an encrypted one. */
  readonly use: "disable" | "allow" | "prefer" | "require";
  readonly verify: "nothing" | "authority" | "host";
  readonly sendsName: boolean;
  /** Reads the files each time, so that a renewed certificate needs no restart. */
  load(): Promise<tls.SecureContextOptions>;
}

/** From the weakest to the strictest. */
const MODES = ["disable", "allow", "prefer", "require", "verify-ca", "verify-full"] as const;
type Mode = (typeof MODES)[number];

/** What MySQL and Node's drivers call the modes. */
const SYNONYMS = new Map<string, Mode>([
  ["disabled", "disable"],
  ["false", "disable"],
  ["0", "disable"],
  ["preferred", "prefer"],
  ["required", "require"],
  ["noverify", "require"],
  ["verifyidentity", "verify-full"],
  ["true", "verify-full"],
  ["1", "verify-full"],
]);
const VERSIONS = ["TLSv1.2", "TLSv1", "TLSv1.1", "TLSv1.3"] as const;
/** Where Debian, Red Hat, SUSE, and Alpine or macOS keep the authorities that they trust. */
const SYSTEM_BUNDLES = [
  "/etc/ssl/certs/ca-certificates.crt",
  "/etc/pki/tls/certs/ca-bundle.crt",
  "/etc/ssl/ca-bundle.pem",
  "/etc/ssl/cert.pem",
];

export function parseMode(text: string): Mode {
  const mode = SYNONYMS.get(fold(text)) ?? MODES.find((each) => fold(each) === fold(text));
  if (!mode) throw new AddressError(`sslmode must be one of ${MODES.join(", ")}`);
  return mode;
}

/** Throws if `ssl` or `sslmode`, under any spelling, was also given a value that verifies more than `mode`. */
function refuseDroppedVerification(parameters: Parameters, mode: Mode): void {
  for (const name of ["ssl", "sslmode"]) {
    for (const value of parameters.all(name)) {
      const asked = parseMode(value);
      // Hosted services hand out `ssl=true&sslmode=require`: the one turns TLS on, and the other says what to check.
      const least = name === "ssl" && /^(true|1)$/i.test(value) ? "require" : asked;
      if (asked.startsWith("verify") && MODES.indexOf(mode) < MODES.indexOf(least))
        throw new AddressError(`the URL's TLS settings conflict: one means ${asked} and another ${mode}; keep one`);
    }
  }
}

/** The mode that the parameters state, or imply by naming a certificate. */
export function modeOf(parameters: Parameters): Mode | undefined {
  const stated = parameters.get("sslmode") ?? parameters.get("ssl");
  if (stated) return parseMode(stated);
  if (parameters.has("sslrootcert")) return "verify-full";
  return parameters.has("sslcert") ? "require" : undefined;
}

/** What the TLS parameters mean, for every kind of database. Throws if they conflict or their files are unusable. */
export async function parseTls(parameters: Parameters, fallback: Mode, context: UrlContext): Promise<Tls> {
  const mode = modeOf(parameters) ?? fallback;
  refuseDroppedVerification(parameters, mode);
  const root = parameters.get("sslrootcert");
  if (root === "system" && mode !== "verify-full")
    throw new AddressError(`sslmode=${mode} is too weak for sslrootcert=system; use verify-full`);
  if (mode === "disable") return { use: mode, verify: "nothing", sendsName: false, load: async () => ({}) };

  // Anyone can get a certificate from a public authority, so with those only the host's name proves anything.
  const checksHost = mode === "verify-full" || (mode === "verify-ca" && !root);
  const verify = checksHost ? "host" : root ? "authority" : "nothing";
  if (verify === "nothing" && parameters.has("sslcrl"))
    throw new AddressError("sslcrl needs sslrootcert or sslmode=verify-full");
  const load = () => loadOptions(parameters, context);
  const options = await load();
  try {
    tls.createSecureContext(options);
  } catch (error) {
    throw new AddressError(`cannot use sslcert, sslkey, sslpassword or sslcrl: ${messageOf(error)}`);
  }
  const use = mode === "allow" || mode === "prefer" ? mode : "require";
  return { use, verify, sendsName: parameters.flag("sslsni", true), load };
}

/** The text of the file that a parameter names. */
export async function readNamedFile(parameters: Parameters, name: string, context: UrlContext) {
  const path = parameters.get(name);
  try {
    return path && (await readFile(await context.locate(path), "utf8"));
  } catch (error) {
    throw new AddressError(`${name}: ${messageOf(error)}`);
  }
}

async function loadOptions(parameters: Parameters, context: UrlContext): Promise<tls.SecureContextOptions> {
  const pem = async (name: string, label: string) => {
    const text = await readNamedFile(parameters, name, context);
    // Given an empty file, Node would trust its own authorities.
    if (text === undefined || text.includes(`${label}-----`)) return text;
    throw new AddressError(`${name}: the file holds no ${label.toLowerCase()} in PEM format`);
  };
  const version = (name: string) => (parameters.has(name) ? parameters.choice(name, VERSIONS) : undefined);
  const isSystem = parameters.get("sslrootcert") === "system";
  const cert = await pem("sslcert", "CERTIFICATE");
  const key = cert && ((await pem("sslkey", "PRIVATE KEY")) ?? cert);
  if (key && !key.includes("PRIVATE KEY-----")) throw new AddressError("sslcert needs its key, in sslkey");
  const options = {
    ca: isSystem ? await systemAuthorities() : await pem("sslrootcert", "CERTIFICATE"),
    cert,
    key,
    passphrase: parameters.get("sslpassword"),
    // Node reads only the first list of a text.
    crl: (await pem("sslcrl", "CRL"))?.match(/-----BEGIN X509 CRL-----[^-]*-----END X509 CRL-----/g) ?? undefined,
    minVersion: version("ssl_min_protocol_version"),
    maxVersion: version("ssl_max_protocol_version"),
  };
  if (options.maxVersion && options.maxVersion < (options.minVersion ?? tls.DEFAULT_MIN_VERSION))
    throw new AddressError("ssl_max_protocol_version is below ssl_min_protocol_version");
  return Object.fromEntries(Object.entries(options).filter(([, value]) => value !== undefined));
}

/** The operating system's authorities and Node's. */
async function systemAuthorities(): Promise<string[]> {
  const { SSL_CERT_FILE, NODE_EXTRA_CA_CERTS } = process.env;
  const read = (path = "") => readFile(path, "utf8").catch(() => "");
  const bundle = (await Promise.all((SSL_CERT_FILE ? [SSL_CERT_FILE] : SYSTEM_BUNDLES).map(read))).find(Boolean);
  return [...(bundle ? [bundle] : tls.rootCertificates), await read(NODE_EXTRA_CA_CERTS)].filter(Boolean);
}

/** As libpq and MySQL's client do, it also finds an IP address among the DNS names, or in the common name. */
function checkHost(host: string, certificate: tls.PeerCertificate): Error | undefined {
  if (!isIP(host)) return tls.checkServerIdentity(host, certificate);
  const parsed = new X509Certificate(certificate.raw);
  const subject = parsed.subjectAltName?.includes("IP Address:") ? "never" : "always";
  if (parsed.checkIP(host) ?? parsed.checkHost(host, { subject, wildcards: false })) return undefined;
  const names = parsed.subjectAltName ?? parsed.subject.replaceAll("\n", ", ");
  const message = `the server's certificate does not match ${host}; it is for ${names}`;
  return Object.assign(new Error(message), { code: "ERR_TLS_CERT_ALTNAME_INVALID" });
}

/** The options for `tls.connect`. The certificate is checked against `host`, whatever address is dialled. */
export async function tlsOptions({ verify, sendsName, load }: Tls, host: string) {
  return {
    ...(await load()),
    ...(sendsName && !isIP(host) ? { servername: host } : {}),
    rejectUnauthorized: verify !== "nothing",
    checkServerIdentity: (_dialled: string, certificate: tls.PeerCertificate) =>
      verify === "host" ? checkHost(host, certificate) : undefined,
  };
}

export type TlsOptions = Awaited<ReturnType<typeof tlsOptions>>;

/** The reason that a connection failed, with advice if that was the server's certificate. */
export function explainFailure(error: unknown): string {
  const message = messageOf(error).trim();
  if (/self.signed certificate|unable to (get|verify) .*certificate/.test(message))
    return `${message} (give the certificate of the server's authority in sslrootcert)`;
  if (/does not match/.test(message) && /certificate/.test(message))
    return `${message} (use a host that it names, or sslmode=verify-ca with sslrootcert)`;
  return message;
}
