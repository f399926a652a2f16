import { clientOver, type TriggerwareClient } from "../client/client.js";
import { Connection as ClientConnection } from "../client/connection.js";
import type { ClientDefaults } from "../client/query.js";
import type { Dependencies } from "../service/context.js";
import { launch, type ServerOptions } from "./launch.js";
import { Connection } from "./rpc/connection.js";
import { pipe } from "./rpc/pipe.js";

const MEMORY = ":memory:";

const SERVER_ONLY = [
  "dataDir",
  "host",
  "port",
  "httpPort",
  "httpHost",
  "token",
  "readOnlyToken",
  "tlsCert",
  "tlsKey",
  "allowUnauthenticated",
  "maxConnections",
  "slowReaderTimeout",
] as const;

/** The options of `open`: a client's defaults, and those of `startServer` that have nothing to do with a socket. */
export interface OpenOptions extends Omit<ServerOptions, (typeof SERVER_ONLY)[number]>, ClientDefaults {}

/**
 * Runs the engine in this process, and gives its one client. No port is opened. Closing the client closes the engine.
 *
 * @param path The data directory, which is made if need be. With `":memory:"`, nothing outlives the client.
 * @throws if an option is bad, or another engine has the directory.
 */
export async function open(path: string = MEMORY, options: OpenOptions = {}): Promise<TriggerwareClient> {
  if (typeof path !== "string" || path === "") throw new Error(`open takes the path of a folder, or "${MEMORY}"`);
  const misplaced = SERVER_ONLY.find((name) => Reflect.get(options, name) !== undefined);
  if (misplaced) throw new Error(`open has no option "${misplaced}": it takes a path, and listens on no port`);
  const { defaultFetchSize, defaultTimeout, defaultSqlSchema, defaultFolSchema, ...settings } = options;

  const ends = pipe(() => server.close());
  const embed = (deps: Dependencies) => {
    const { closed } = new Connection(ends.server, deps, {});
    return { host: "", port: 0, connections: () => 1, close: () => closed };
  };
  const server = await launch(
    { ...settings, dataDir: path === MEMORY ? undefined : path },
    { defaultLogLevel: "error", embed },
  );
  try {
    return clientOver(await ClientConnection.over(ends.client, "the embedded engine"), options);
  } catch (error) {
    ends.client.destroy();
    await server.close();
    throw error;
  }
}
