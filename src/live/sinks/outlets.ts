import type { FileAccess } from "../../connectors/contract.js";
import type { Webhooks } from "../../feed/consumers/webhook/webhooks.js";
import { messageOf } from "../../protocol/errors.js";
import { Vault } from "../../store/vault.js";
import { partsOf } from "../delta-parts.js";
import { schemaError } from "../objects.js";
import type { Options } from "../statements/syntax.js";
import type { SinkTarget } from "../storage/records.js";
import { fileOutlet, openSinkFile } from "./file.js";
import type { Outlet, Sink } from "./sink.js";

const OPTIONS = { path: ["path"], url: ["url", "secret", "timeout", "max_bytes"] };
const NO_FILES = "a sink cannot write a file, since the server runs with --only-configured-connectors";

const labelOf = (name: string) => `sink ${name}`;

/** Checks where a sink is to send, and makes the outlet that does. No error repeats a value, which may be a secret. */
export class Outlets {
  readonly #files: FileAccess | undefined;
  readonly #webhooks: Webhooks;
  readonly #vault: Vault;

  /** Without `files`, no file is written. With a `storeKey`, webhooks' settings are stored encrypted. */
  constructor(files: FileAccess | undefined, webhooks: Webhooks, storeKey: string | undefined) {
    this.#files = files;
    this.#webhooks = webhooks;
    this.#vault = new Vault({ key: storeKey, shared: false, keyFile: undefined });
  }

  async check(name: string, options: Options): Promise<SinkTarget> {
    try {
      const kind = options.has("path") ? "path" : "url";
      const where = options.get(kind);
      if (typeof where !== "string")
        throw new Error("a sink needs a path = '...', or a url = '...' and a secret = '...'");
      if ([...options.keys()].some((option) => !OPTIONS[kind].includes(option))) {
        throw new Error(`a sink with a ${kind} has only the options ${OPTIONS[kind].join(", ")} and initial`);
      }
      if (kind === "path") {
        if (!this.#files) throw new Error(NO_FILES);
        const { file, real } = await openSinkFile(where, this.#files);
        await file.close();
        return { type: "file", path: real };
      }
      const given = Object.fromEntries([...options].map(([option, value]) => [option.replace("_", "-"), value]));
      const webhook = this.#webhooks.check(given, "client");
      const settings = await this.#vault.seal(webhook, labelOf(name), true);
      return { type: "webhook", origin: this.#webhooks.describe(webhook), settings };
    } catch (error) {
      throw schemaError(name, `${name}: ${messageOf(error)}`);
    }
  }

  open({ name, table, definition: { id, target } }: Sink): Outlet {
    if (target.type === "file") {
      if (this.#files) return fileOutlet(name, target.path, table, this.#files);
      return { batch: 1, send: () => Promise.reject(new Error(NO_FILES)) };
    }
    const origin = { type: "stream.delta", name, id, key: table.key, columns: table.columns.map(({ name }) => name) };
    return {
      batch: 1,
      send: async (deltas, report, signal) => {
        // The operator may have taken its host off the list since it was created.
        const webhook = this.#webhooks.check(await this.#vault.unseal(target.settings, labelOf(name)), "client");
        for (const { changes, ...delta } of deltas) {
          const read = () => partsOf(changes, table.codec);
          await this.#webhooks.send(webhook, { ...origin, ...delta, read }, report, signal);
        }
      },
    };
  }
}
