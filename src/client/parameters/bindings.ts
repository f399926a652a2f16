import type { QueryText, WireType } from "../../protocol/types.js";
import type { Connection } from "../connection.js";
import { PreparedQueryException } from "../errors.js";
import type { Heading } from "../results/rows.js";
import { encodeInput, type Input, type InputSignatureElement, type ParameterValue } from "./values.js";

/** A value for each parameter: an array for `?` and `?1`, an object for `:name` (with or without the colon). */
export type ParameterValues = readonly ParameterValue[] | Readonly<Record<string, ParameterValue>>;

/** The reply to `prepare-query`. */
export interface Prepared extends Heading {
  readonly handle: number;
  readonly inputSignature: readonly InputSignatureElement[];
  readonly usesNamedParameters: boolean;
}

type Parameters = Pick<Prepared, "inputSignature" | "usesNamedParameters">;

export interface WireInputs {
  readonly inputs?: readonly unknown[];
  readonly "parameter-types"?: readonly (WireType | null)[] | undefined;
}

const bare = (name: string) => name.replace(/^[:?@$]/, "");

/** The values that a query's parameters are set to. */
export class Bindings {
  readonly #prepared: Parameters;
  readonly #bound: Map<InputSignatureElement, Input & { readonly value: ParameterValue }>;

  constructor(prepared: Parameters, from?: Bindings) {
    this.#prepared = prepared;
    this.#bound = new Map(from ? from.#bound : []);
  }

  set(position: number | string, value: ParameterValue): void {
    const parameter = this.#find(position);
    this.#bound.set(parameter, { ...encodeInput(parameter, value), value });
  }

  get(position: number | string): ParameterValue | undefined {
    return this.#bound.get(this.#find(position))?.value;
  }

  toWire(): WireInputs {
    const { inputSignature } = this.#prepared;
    const unbound = inputSignature.filter((parameter) => !this.#bound.has(parameter));
    if (unbound.length > 0) throw new PreparedQueryException(`no value is set for ${listed(unbound)}`);
    const inputs = inputSignature.map((parameter) => this.#bound.get(parameter));
    const types = inputs.map((input) => input?.declaredType ?? null);
    return { inputs: inputs.map((input) => input?.wire), "parameter-types": types.some(Boolean) ? types : undefined };
  }

  #find(position: number | string): InputSignatureElement {
    const { inputSignature, usesNamedParameters } = this.#prepared;
    const wanted = bare(String(position));
    const found =
      inputSignature.find(({ attribute }) => bare(attribute) === wanted) ??
      inputSignature.find(({ attribute }) => bare(attribute).toLowerCase() === wanted.toLowerCase());
    if (found) return found;
    if (inputSignature.length === 0) throw new PreparedQueryException("the query has no parameters");
    const has = `the query has ${listed(inputSignature)}`;
    if (typeof position !== "number") throw new PreparedQueryException(`unknown parameter ${position}: ${has}`);
    if (usesNamedParameters) throw new PreparedQueryException(`set parameters by name, not by position: ${has}`);
    const hint = position === 0 ? "positions count from 1, as ?1 does, not from 0 as in the older clients; " : "";
    throw new PreparedQueryException(`no parameter at position ${position}: ${hint}${has}`);
  }
}

function listed(parameters: readonly InputSignatureElement[]): string {
  return parameters.map(({ attribute }) => attribute).join(", ");
}

export function prepare(
  connection: Connection,
  query: QueryText & WireInputs,
  signal: AbortSignal | undefined,
): Promise<Prepared> {
  return connection.request("prepare-query", query, { signal, closeWith: "release-query" });
}

/** The `prepare-query` requests in flight on each connection, so that many polls of one text ask once. */
const inFlight = new WeakMap<Connection, Map<string, Promise<Prepared>>>();

function parametersOf(connection: Connection, query: QueryText, signal: AbortSignal | undefined): Promise<Prepared> {
  const request = async () => {
    const prepared = await prepare(connection, query, signal);
    void connection.release("release-query", prepared.handle);
    return prepared;
  };
  if (signal) return request();
  const known = inFlight.get(connection) ?? new Map<string, Promise<Prepared>>();
  const key = JSON.stringify(query);
  const pending = known.get(key) ?? request().finally(() => known.delete(key));
  inFlight.set(connection, known.set(key, pending));
  return pending;
}

/** The parameters that the trigger was made with, if it has this query. They need no source, and outlast a change of its types. */
async function storedParameters(connection: Connection, name: string, query: QueryText, signal?: AbortSignal) {
  // A failure that matters recurs when the query is prepared.
  const stored = await connection
    .request<Parameters & QueryText>("create-polled-query", { name }, { signal })
    .catch(() => undefined);
  const textOf = ({ query, language, namespace, dialect = "postgres" }: QueryText) =>
    JSON.stringify([query, language, namespace, dialect]);
  return stored?.inputSignature?.length && textOf(stored) === textOf(query) ? stored : undefined;
}

/** Checks and orders the parameters of a request that takes its query and its inputs at once, perhaps for a `trigger`. */
export async function wireInputs(
  connection: Connection,
  query: QueryText,
  values: ParameterValues | undefined,
  signal: AbortSignal | undefined,
  trigger?: string,
): Promise<WireInputs> {
  if (values === undefined) return {};
  if (typeof values !== "object" || values === null) {
    throw new PreparedQueryException("parameters must be an array, or an object by name");
  }
  // With no values there is nothing to encode, and the server reports any that the query needs.
  if (trigger !== undefined && Object.keys(values).length === 0) return {};
  const stored = trigger === undefined ? undefined : await storedParameters(connection, trigger, query, signal);
  const bindings = new Bindings(stored ?? (await parametersOf(connection, query, signal)));
  if (Array.isArray(values)) for (const [index, value] of values.entries()) bindings.set(index + 1, value);
  else for (const [name, value] of Object.entries(values)) bindings.set(name, value);
  return bindings.toWire();
}
