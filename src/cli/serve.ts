import { once } from "node:events";
import { SERVER_SETTINGS, type Settings } from "../server/config/settings.js";
import { withSettingFlags } from "./setting-flags.js";
import { Command, interruptible } from "./usage.js";

export function serveCommand(): Command {
  return withSettingFlags(new Command("serve"), Object.values(SERVER_SETTINGS), serve)
    .description("start the server")
    .examples(
      "triggerware serve",
      "triggerware serve --port 0 --files-root data --files-root /srv/exports",
      "triggerware serve --config triggerware.toml --memory-limit 2GB --http-port 9221",
    );
}

async function serve(settings: Settings): Promise<void> {
  const { signal } = interruptible();
  const stopped = once(signal, "abort");
  const { launch } = await import("../server/launch.js");
  await using server = await launch(settings, { defaultLogLevel: "info", ownsProcess: true });
  const host = server.host.includes(":") ? `[${server.host}]` : server.host;
  console.log(`listening on ${host}:${server.port}`);
  await stopped;
}
