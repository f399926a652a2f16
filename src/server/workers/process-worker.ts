// The main module of a worker of the `process` scheduler.
import { serveParent } from "../../workers/process/serve-parent.js";
import type { ProcessSetup } from "./server-workers.js";

serveParent(async ({ id, folder, setup }) => {
  const { configuration, logLevel, ...options } = setup as ProcessSetup;
  const [{ createLog, logProcessEvents }, { openWorker }] = await Promise.all([
    import("../log.js"),
    import("./open-worker.js"),
  ]);
  const log = createLog(logLevel).child({ worker: id });
  logProcessEvents(log);
  return openWorker(configuration, { ...options, log, parentDir: folder });
});
