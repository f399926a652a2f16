import { randomUUID } from "node:crypto";
import { readFile } from "node:fs/promises";
import type { ConnectOptions } from "../client/index.js";
import { ConnectionException, ErrorCode, TriggerwareClient, TriggerwareClientException } from "../client/index.js";
import { withoutVariables } from "../connectors/kit/resolve-settings.js";
import { messageOf } from "../protocol/errors.js";
import { DEFAULT_HOST, DEFAULT_PORT, SWITCH_VALUES } from "../server/config/settings.js";
import { parseSources } from "./sources/arguments.js";
import { UsageError } from "./usage.js";

export const DEFAULT_ADDRESS = `${DEFAULT_HOST}:${DEFAULT_PORT}`;

/** Where a command's tables are: on a server, or in sources that it opens itself. */
export interface Target {
  readonly connect?: string | undefined;
  readonly source?: readonly string[] | undefined;
  readonly reconnect?: boolean | undefined;
  readonly token?: string | undefined;
  readonly tls?: boolean | undefined;
  readonly tlsCa?: string | undefined;
}

type Work = (client: TriggerwareClient) => Promise<void>;

/** Runs `work` with a connected client, and then frees all that was started for it. */
export async function withClient(
  { connect, source, reconnect, ...flags }: Target,
  signal: AbortSignal,
  work: Work,
): Promise<void> {
  if (source) return withSources(source, signal, work);
  const { host, port } = parseAddress(connect ?? (process.env.TRIGGERWARE_CONNECT || DEFAULT_ADDRESS));
  const options = { ...(await accessOf(flags)), signal, reconnect };
  await using client = await TriggerwareClient.connectTcp(host, port, options).catch((error: unknown) => {
    if (!(error instanceof ConnectionException)) throw error;
    if (error.code === ErrorCode.unauthorized) {
      throw new ConnectionException(`${error.message}\nGive it in TRIGGERWARE_TOKEN, or with --token.`, {
        cause: error,
      });
    }
    if (options.tls && (error.cause as NodeJS.ErrnoException | undefined)?.code !== "ECONNREFUSED") throw error;
    const hint = "Start a server with `triggerware serve`, or do without one by giving --source.";
    throw new ConnectionException(`${error.message}\n${hint}`, { cause: error });
  });
  await work(client);
}

async function withSources(args: readonly string[], signal: AbortSignal, work: Work): Promise<void> {
  const sources = await parseSources(args);
  const { startServer } = await import("../server/index.js");
  const { settingHint } = await import("./sources/settings.js");
  const filesRoots = [...new Set(sources.flatMap(({ root }) => root ?? []))];
  // Whoever runs the command is this server's operator, so the sources may use the environment, as for PGPASSWORD.
  const connectors = Object.fromEntries(sources.map(({ name, settings }) => [name, inactiveSettings(settings)]));
  // Every user of this machine can reach the port. The one client may take its time, as behind a pager.
  const token = randomUUID();
  const noTimeouts = { maxQueryTime: 0, idleResultTimeout: 0, slowReaderTimeout: 0 };
  await using server = await startServer({ port: 0, token, filesRoots, connectors, logLevel: "silent", ...noTimeouts });
  await using client = await TriggerwareClient.connectTcp(server.host, server.port, { signal, token });
  await Promise.all(sources.map(({ name }) => client.activateConnector(name, undefined, { signal })));
  await work(client).catch((error: unknown) => {
    if (error instanceof TriggerwareClientException) {
      const typed = sources.find(
        ({ name, settings }) => name === error.data.connector && settings.type === "files",
      )?.typed;
      const hint = typed && settingHint(error.message, typed);
      if (hint) error.message += `\n${hint}`;
    }
    throw error;
  });
}

/** Settings for a configured connector, with no variables expanded. It starts inactive, so that a failure is not retried. */
function inactiveSettings(settings: Readonly<Record<string, string>>): Record<string, unknown> {
  const literal = Object.entries(settings).map(([key, text]) => [key, withoutVariables(text)]);
  return { ...Object.fromEntries(literal), active: false };
}

function parseAddress(address: string): { host: string; port: number } {
  const [, bracketed, plain, digits] = /^(?:\[([^\]]+)\]|([^\s:/@[\]]+))(?::(\d+))?$/.exec(address) ?? [];
  const host = bracketed ?? plain;
  const port = Number(digits ?? DEFAULT_PORT);
  if (host !== undefined && !/^\d+$/.test(host) && port >= 1 && port <= 65_535) return { host, port };
  const hint = address.includes("://") ? " (a database's URL goes to --source)" : "";
  throw new UsageError(`--connect takes HOST:PORT, such as ${DEFAULT_ADDRESS}${hint}`);
}

/** Reads each access flag, or else its environment variable. */
async function accessOf(flags: Target): Promise<Pick<ConnectOptions, "token" | "tls">> {
  const { env } = process;
  const token = flags.token ?? (env.TRIGGERWARE_TOKEN || undefined);
  const path = flags.tlsCa ?? (env.TRIGGERWARE_TLS_CA || undefined);
  const tls = flags.tls ?? SWITCH_VALUES.get(env.TRIGGERWARE_TLS || false);
  if (tls === undefined) throw new UsageError("TRIGGERWARE_TLS must be true or false");
  if (path === undefined) return { token, tls };
  const ca = await readFile(path).catch((error: unknown) => {
    throw new UsageError(`cannot read the certificate of --tls-ca: ${messageOf(error)}`);
  });
  return { token, tls: { ca } };
}
