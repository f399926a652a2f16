import type { EventEmitter } from "node:events";
import type { Parameters } from "./parameters.js";
import { AddressError } from "./url.js";

const METHODS = ["none", "password", "md5", "scram-sha-256", "gss", "sspi", "oauth"];

/** The authentication methods that the client accepts from a server. */
export interface AuthPolicy {
  readonly methods: readonly string[];
  readonly channelBinding: "prefer" | "require" | "disable";
}

export function parseAuthPolicy(parameters: Parameters): AuthPolicy {
  const listed = parameters.get("require_auth")?.split(",") ?? [];
  const negated = listed.every((entry) => entry.startsWith("!"));
  const named = negated ? listed.map((entry) => entry.slice(1)) : listed;
  if (!named.every((method) => METHODS.includes(method)))
    throw new AddressError(`require_auth is a list of ${METHODS.join(", ")}, with a "!" before all or none of them`);
  return {
    methods: METHODS.filter((method) => named.includes(method) !== negated),
    channelBinding: parameters.choice("channel_binding", ["prefer", "require", "disable"]),
  };
}

/**
 * Calls `refuse` if the server's messages on `connection` break the policy, for which `pg` has no setting. It has to
 * be called before `pg` adds its own listeners, so that a refusal comes before the password is sent.
 */
export function enforceAuthPolicy(
  connection: EventEmitter,
  { methods, channelBinding }: AuthPolicy,
  isEncrypted: boolean,
  refuse: (reason: string) => void,
): void {
  let state: "none" | "exchanging" | "answered" = "none";
  let isSignedIn = false;
  const check = (method: string, isBound = false) => {
    const asked = method === "none" ? "asks for no password" : `asks for ${method} authentication`;
    if (!methods.includes(method)) refuse(`the server ${asked}, which require_auth does not allow`);
    else if (channelBinding === "require" && !isBound)
      refuse(
        `channel_binding=require needs SCRAM over TLS, and the server ${asked}${isEncrypted ? "" : " with no TLS"}`,
      );
  };
  const onPasswordRequest = (method: string) => () => {
    check(method);
    state = "answered";
  };
  connection.on("authenticationCleartextPassword", onPasswordRequest("password"));
  connection.on("authenticationMD5Password", onPasswordRequest("md5"));
  connection.on("authenticationSASL", ({ mechanisms }: { mechanisms: string[] }) => {
    check("scram-sha-256", isEncrypted && mechanisms.includes("SCRAM-SHA-256-PLUS"));
    state = "exchanging";
  });
  // `pg` checks the server's proof in this message, but does not insist on getting it.
  connection.on("authenticationSASLFinal", () => {
    if (state === "exchanging") state = "answered";
  });
  connection.on("authenticationOk", () => {
    if (state === "none") check("none");
    else if (state === "exchanging") refuse("the server did not finish the SCRAM exchange");
    isSignedIn = true;
  });
  connection.once("readyForQuery", () => isSignedIn || refuse("the server skipped the sign-in"));
}
