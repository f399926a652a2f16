import { randomUUID } from "node:crypto";
import type { Live } from "./live.js";
import { checkAdmission } from "./memory.js";
import { type LiveObject, schemaError } from "./objects.js";
import { definitionRecord } from "./recovery.js";
import { Sink } from "./sinks/sink.js";
import { Source } from "./source.js";
import { defineSource } from "./source-definition.js";
import type { ObjectKind, Options, SourceRequest } from "./statements/syntax.js";
import { writeRecord } from "./storage/records.js";
import { planStream, Stream } from "./stream.js";
import type { Transaction } from "./transactions/transaction.js";

/** Creates and drops sources, streams and sinks. Each is one transaction. */
export class Definitions {
  readonly #live: Live;

  constructor(live: Live) {
    this.#live = live;
  }

  createSource(request: SourceRequest, ifNotExists: boolean): Promise<void> {
    return this.#create("source", request.name, ifNotExists, async () => {
      const source = new Source(defineSource(request));
      await this.#live.pipeline.transact((txn) => {
        this.#live.objects.checkFree(source.name);
        this.#register(source, txn);
      });
    });
  }

  createStream(name: string, sql: string, ifNotExists: boolean, signal: AbortSignal): Promise<void> {
    return this.#create("stream", name, ifNotExists, async () => {
      const planned = await planStream(name, sql, this.#live, signal);
      const stream = new Stream(planned.definition, this.#live);
      await stream.start(planned, signal, (txn) => this.#register(stream, txn));
    });
  }

  createSink(name: string, from: string, options: Options, ifNotExists: boolean): Promise<void> {
    const { objects, sinkTargets, pipeline } = this.#live;
    return this.#create("sink", name, ifNotExists, async () => {
      const { table } = objects.find(from, "source", "stream");
      const initial = options.get("initial") ?? true;
      if (typeof initial !== "boolean") throw schemaError(name, `${name}: "initial" is TRUE or FALSE`);
      const target = await sinkTargets.check(name, new Map([...options].filter(([option]) => option !== "initial")));
      const sink = new Sink({ name, id: randomUUID(), from: table.name, target }, table);
      await pipeline.transact((txn) => {
        objects.checkFree(name);
        objects.checkPresent(table);
        const pathOf = ({ definition: { target } }: Sink) => ("path" in target ? target.path : undefined);
        const rival = objects.ofKind("sink").find((other) => pathOf(other) && pathOf(other) === pathOf(sink));
        if (rival) throw schemaError(name, `${name}: the sink ${rival.name} writes to this file`);
        if (initial) pipeline.checkMemory(table.bytes);
        this.#register(sink, txn);
        if (initial) sink.log.add(txn, table.entries(), true);
        this.#live.startSink(sink);
      });
    });
  }

  async drop(kind: ObjectKind, name: string, ifExists: boolean): Promise<void> {
    const { objects, pipeline } = this.#live;
    // Its last deltas get a moment to go out.
    const going = objects.get(name);
    if (kind === "sink" && going?.kind === "sink") await going.drain();
    await pipeline.transact(async (txn) => {
      if (ifExists && !objects.get(name)) return;
      const object = objects.find(name, kind);
      if (object.kind === "sink") await object.stop();
      else {
        const streams = objects.ofKind("stream").filter(({ definition }) => definition.inputs.includes(object.name));
        const others = pipeline.dependents.filter(({ inputs }) => inputs.includes(object.table));
        const users = new Set([
          ...streams.map((stream) => `the stream ${stream.name}`),
          ...others.map(({ label }) => label),
        ]);
        if (users.size > 0) {
          const named = [...users].slice(0, 10).join(", ");
          throw schemaError(name, `${object.name} cannot be dropped, since it is read by ${named}`);
        }
      }
      this.forget(object);
      txn.records.push([writeRecord({ type: "drop", name: object.name })]);
      txn.whenPublished(() => objects.hide(object.name));
    });
  }

  /** Takes in an object that is durable already. */
  adopt(object: LiveObject): void {
    this.#add(object);
    if (object.kind !== "sink") this.#live.objects.show(object.table);
  }

  forget(object: LiveObject): void {
    const { objects, pipeline } = this.#live;
    objects.remove(object);
    if (object.kind === "sink") pipeline.detach(object);
    else pipeline.holders.delete(object.table);
    if (object.kind === "stream") object.close();
  }

  async #create(kind: ObjectKind, name: string, ifNotExists: boolean, create: () => Promise<void>): Promise<void> {
    const { objects, pipeline } = this.#live;
    try {
      objects.checkFree(name);
      checkAdmission();
      await create();
    } catch (error) {
      if (!ifNotExists || objects.get(name)?.kind !== kind) throw error;
      // Another client may have made it just now, and it has to be durable when this one is told.
      await pipeline.transact(() => {});
    }
  }

  #register(object: LiveObject, txn: Transaction): void {
    this.#add(object);
    txn.records.push([definitionRecord(object)]);
    if (object.kind !== "sink") txn.whenPublished(() => this.#live.objects.show(object.table));
  }

  #add(object: LiveObject): void {
    const { objects, pipeline } = this.#live;
    objects.add(object);
    if (object.kind === "sink") pipeline.attach(object);
    else pipeline.holders.add(object.table);
  }
}
