import { ErrorCode, RpcError } from "../../../protocol/errors.js";
import { writeLine } from "../../../protocol/messages.js";
import type { Queries } from "../../../service/queries.js";
import { version } from "../../../util/package.js";
import { commonMethods } from "../common-methods.js";
import { type Dialect, type Link, type Method, QueryDefaults } from "../dialect.js";
import * as p from "../params.js";
import { subscriptionMethods } from "../subscription-methods.js";
import { liveMethods } from "./live.js";
import { nativeSubscriptions } from "./notifications.js";
import { batchOf, firstBatch, headingOf } from "./results.js";
import { triggerMethods } from "./triggers.js";

const PROTOCOL = 1;

/** The dialect of a connection that opens with `hello`. */
export function nativeDialect(link: Link): Dialect {
  const { queries, admin } = link.service;
  const defaults = new QueryDefaults();
  const send: Dialect["send"] = (message) => link.outbox.write(writeLine(message));
  return {
    methods: {
      ...commonMethods(link, defaults, { typeName: (type) => type, batchOf, send }),
      ...queryMethods(queries, defaults),
      ...triggerMethods(link, defaults),
      ...liveMethods(link, defaults),
      ...subscriptionMethods(link, defaults, nativeSubscriptions(link)),
      ...linkMethods(link),
      "server-status": (_, context) => admin.status(context),
    },
    repliesInBatches: true,
    receive() {},
    send,
    end() {},
  };
}

function linkMethods(link: Link): Record<string, Method> {
  return {
    hello: p.method({ protocol: p.anything }, ({ protocol = PROTOCOL }) => {
      if (protocol === PROTOCOL) return { protocol, version };
      throw new RpcError(ErrorCode.invalidParams, `this server (${version}) speaks protocol ${PROTOCOL} only`);
    }),
    "cancel-request": p.method({ id: p.anything }, ({ id }) => link.cancel(id)),
  };
}

function queryMethods(queries: Queries, defaults: QueryDefaults): Record<string, Method> {
  return {
    "execute-query": p.method({ ...p.QUERY, ...p.BATCH, ...p.DIALECT }, async (params, context) =>
      firstBatch(await queries.execute(defaults.queryOf(params), params, context)),
    ),
    "next-resultset-batch": p.method({ handle: p.handle, ...p.BATCH }, async (params, context) => ({
      batch: batchOf(await queries.nextBatch(params.handle, params, context)),
    })),
    validate: p.method({ ...p.QUERY, ...p.DIALECT }, async (params, context) => {
      await queries.validate(defaults.queryOf(params), context);
      return "ok";
    }),
    "prepare-query": p.method(
      { ...p.QUERY, ...p.PARAMETER_TYPES, ...p.BATCH, ...p.DIALECT },
      async (params, context) => {
        const request = { query: defaults.queryOf(params), parameterTypes: params["parameter-types"] };
        const { handle, statement } = await queries.prepare(request, params, context);
        const inputSignature = statement.parameters.map(({ name, type = "" }) => ({ attribute: name, type }));
        const { columns, usesNamedParameters } = statement;
        return { handle, ...headingOf(columns), inputSignature, usesNamedParameters };
      },
    ),
    "create-resultset": p.method(
      { handle: p.handle, inputs: p.inputs.default([]), ...p.BATCH },
      async (params, context) =>
        firstBatch(await queries.executePrepared(params.handle, params.inputs, params, context)),
    ),
    explain: p.method(
      { ...p.QUERY, analyze: p.flag.default(false), timelimit: p.seconds.optional(), ...p.INPUTS, ...p.DIALECT },
      (params, context) => queries.explain(defaults.requestOf(params), params, context),
    ),
    "list-tables": async (_, context) => ({ tables: await queries.listTables(context) }),
  };
}
