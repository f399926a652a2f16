import { rowsJson } from "../../../engine/rows.js";
import type { ResultColumn, RowBatch } from "../../../engine/statement.js";
import type { Outbox } from "../../../feed/outbox.js";
import { ErrorCode, RpcError } from "../../../protocol/errors.js";
import { type Message, RawJson, writeLine } from "../../../protocol/messages.js";
import { parseSchedule } from "../../../triggers/schedule/schedule.js";
import { version } from "../../../util/package.js";
import type { Rows, Session } from "../../session.js";
import { commonMethods } from "../common-methods.js";
import type { Dialect, Link, Method } from "../dialect.js";
import * as p from "../params.js";
import { subscriptionMethods } from "../subscription-methods.js";
import { cacheMethods } from "./cache.js";
import { liveMethods } from "./live.js";
import { nativeSubscriber } from "./notifications.js";
import { nativeSubscriptions } from "./subscriptions.js";
import { triggerMethods } from "./triggers.js";

const PROTOCOL = 1;

const INPUTS = { inputs: p.inputs.optional(), ...p.PARAMETER_TYPES };
const POLLED_QUERY = {
  ...p.QUERY,
  method: p.text,
  schedule: p.anything,
  "report-unchanged": p.flag.default(false),
  "report-initial": p.initialReport.default("none"),
  "report-ready": p.flag.default(false),
  delay: p.flag.default(false),
  timelimit: p.seconds.optional(),
  name: p.anything,
  ...INPUTS,
  ...p.DIALECT,
};

export function sendNative(outbox: Outbox, message: Message | readonly Message[]): void {
  outbox.write(writeLine(message));
}

/** The dialect of a connection that opens with `hello`. */
export function nativeDialect(session: Session, link: Link): Dialect {
  const send: Dialect["send"] = (message) => sendNative(link.outbox, message);
  const polls = pollMethods(session, link);
  return {
    methods: {
      ...commonMethods(session, { typeName: (type) => type, batchOf, send }),
      ...liveMethods(session, link, { send, headingOf }),
      ...cacheMethods(session, { headingOf, firstBatch }),
      ...subscriptionMethods(session, nativeSubscriptions(link, send, headingOf)),
      ...queryMethods(session),
      ...polls,
      ...triggerMethods(session, { outbox: link.outbox, send, headingOf }, polls["create-polled-query"]),
      ...linkMethods(link),
      "server-status": (_, call) => session.run(call, () => session.monitor.status()),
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

function queryMethods(session: Session): Record<string, Method> {
  return {
    "execute-query": p.method({ ...p.QUERY, ...p.BATCH, ...p.DIALECT }, async (params, call) =>
      firstBatch(await session.execute(session.queryOf(params), params, call)),
    ),
    "next-resultset-batch": p.method({ handle: p.handle, ...p.BATCH }, async (params, call) => ({
      batch: batchOf(await session.nextBatch(params.handle, params, call)),
    })),
    validate: p.method({ ...p.QUERY, ...p.DIALECT }, async (params, call) => {
      await session.validate(session.queryOf(params), call);
      return "ok";
    }),
    "prepare-query": p.method({ ...p.QUERY, ...p.PARAMETER_TYPES, ...p.BATCH, ...p.DIALECT }, async (params, call) => {
      const request = { query: session.queryOf(params), parameterTypes: params["parameter-types"] };
      const { handle, statement } = await session.prepare(request, params, call);
      const inputSignature = statement.parameters.map(({ name, type = "" }) => ({ attribute: name, type }));
      const { columns, usesNamedParameters } = statement;
      return { handle, ...headingOf(columns), inputSignature, usesNamedParameters };
    }),
    "create-resultset": p.method({ handle: p.handle, inputs: p.inputs.default([]), ...p.BATCH }, async (params, call) =>
      firstBatch(
        await session.executePrepared(session.preparedQueries.get(params.handle), params.inputs, params, call),
      ),
    ),
    explain: p.method(
      { ...p.QUERY, analyze: p.flag.default(false), timelimit: p.seconds.optional(), ...INPUTS, ...p.DIALECT },
      (params, call) => {
        const request = {
          query: session.queryOf(params),
          inputs: params.inputs,
          parameterTypes: params["parameter-types"],
        };
        return session.explain(request, params.analyze, params.timelimit, call);
      },
    ),
    "list-tables": async (_, call) => ({ tables: await session.listTables(call) }),
  };
}

function pollMethods(session: Session, { outbox }: Link) {
  return {
    "create-polled-query": p.method(POLLED_QUERY, async (params, call) => {
      const { handle, columns } = await session.createPolledQuery(
        {
          query: session.queryOf(params),
          inputs: params.inputs,
          parameterTypes: params["parameter-types"],
          schedule: parseSchedule(params.schedule),
          reportInitial: params["report-initial"],
          reportUnchanged: params["report-unchanged"],
          delay: params.delay,
          timelimit: params.timelimit,
          subscriber(handle) {
            const notify = (members: object) =>
              sendNative(outbox, { method: params.method, params: { handle, ...members } });
            return nativeSubscriber(outbox, notify, "polled", params["report-ready"]);
          },
        },
        call,
      );
      return { handle, ...headingOf(columns) };
    }),
    "poll-now": p.method({ handle: p.handle, timelimit: p.seconds.optional() }, ({ handle, timelimit }, call) =>
      session.pollNow(handle, timelimit, call),
    ),
  };
}

function headingOf(columns: readonly ResultColumn[]) {
  return {
    signature: columns.map(({ name, type }) => ({ attribute: name.toUpperCase(), type })),
    columns: columns.map(({ name }) => name),
  };
}

function batchOf({ rows, exhausted }: RowBatch) {
  return { count: rows.length, exhausted, tuples: rowsJson(rows) };
}

/** A prepared query has the same columns run after run. */
const headings = new WeakMap<
  readonly ResultColumn[],
  Readonly<Record<"signature" | "columns" | "sqlTypes", RawJson>>
>();

function firstBatch(rows: Rows) {
  let heading = headings.get(rows.columns);
  if (!heading) {
    const raw = (value: unknown) => new RawJson(JSON.stringify(value));
    const { signature, columns } = headingOf(rows.columns);
    const sqlTypes = rows.columns.map(({ sqlType }) => sqlType);
    heading = { signature: raw(signature), columns: raw(columns), sqlTypes: raw(sqlTypes) };
    headings.set(rows.columns, heading);
  }
  const { signature, columns, sqlTypes } = heading;
  return { signature, columns, sqlTypes, handle: rows.handle, batch: batchOf(rows) };
}
