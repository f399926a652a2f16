import { launch, type Server, type ServerOptions } from "./launch.js";

export type { LogLevel } from "./config/settings.js";
export { type OpenOptions, open } from "./open.js";
export type { Server, ServerOptions };

/**
 * Starts a server in this process, and resolves once it listens. It reads no `TRIGGERWARE_*` variable, looks for no
 * configuration file but `config`, and installs no signal handler.
 *
 * @throws if an option, the configuration file or a connector's settings are bad, or the port is taken.
 */
export function startServer(options: ServerOptions = {}): Promise<Server> {
  return launch(options, { defaultLogLevel: "error" });
}
