import { defineConnector, defineTable, setting } from "../../src/connectors/index.js";
import { untilAborted } from "../../src/util/abort.js";

/**
 * The connector kind `scripted`, with one table `items(id, state)`. Each activation is a source of its own, whose
 * reads a test can see and replace.
 */
export function scriptedSources() {
  const sources = new Map();
  const items = defineTable({
    name: "items",
    description: "Things and their states.",
    config: { key: setting.text({ description: "Which source this is.", required: true }) },
    columns: { id: "integer", state: "text" },
    async *rows({ config, signal }) {
      const source = sources.get(config.key);
      source.signals.push(signal);
      for await (const page of source.script.shift()?.(signal) ?? [source.rows]) {
        yield page.map(([id, state]) => ({ id, state }));
      }
    },
  });
  return {
    kind: defineConnector({ kind: "scripted", description: "Rows that a test sets.", tables: [items] }),
    async activate(server, rows = []) {
      const name = `s${sources.size}`;
      const source = {
        name,
        rows,
        query: `SELECT id, state FROM ${name}.items`,
        /** The signal of each read so far. */
        signals: [],
        /** Generators of pages, which serve the next reads in place of `rows`. */
        script: [],
        /** The next read yields `first`, and waits for the returned function before it yields `rows`. */
        holdNextRead(first = []) {
          let release = () => {};
          const released = new Promise((resolve) => {
            release = resolve;
          });
          source.script.push(async function* (signal) {
            yield first;
            await untilAborted(released, signal);
            yield source.rows;
          });
          return release;
        },
        failNextRead(first = []) {
          source.script.push(function* () {
            yield first;
            throw new Error("source down");
          });
        },
      };
      sources.set(name, source);
      await server.client.activateConnector(name, { type: "scripted", key: name });
      return source;
    },
  };
}
