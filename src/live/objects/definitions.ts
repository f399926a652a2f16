import { randomUUID } from "node:crypto";
import { checkAdmission } from "../memory.js";
import { schemaError } from "../names.js";
import { Sink } from "../sinks/sink.js";
import type { Options, SinkTargets } from "../sinks/targets.js";
import { type PlainRecord, writeRecord } from "../storage/records.js";
import type { Transaction } from "../transactions/transaction.js";
import type { LiveObject, ObjectKind, Objects } from "./objects.js";
import { defineSource, Source, type SourceRequest } from "./source.js";
import { Stream, type StreamDependencies } from "./stream.js";
import { planStream, type StreamRequest } from "./stream-plan.js";

export function definitionRecord({ kind, definition }: LiveObject): string {
  return writeRecord({ type: kind, ...definition } as PlainRecord);
}

export interface Dependencies extends StreamDependencies {
  readonly objects: Objects;
  readonly sinkTargets: SinkTargets;
  startSink(sink: Sink): void;
}

/** Creates and drops sources, streams and sinks. Each is one transaction. */
export class Definitions {
  readonly #deps: Dependencies;

  constructor(deps: Dependencies) {
    this.#deps = deps;
  }

  createSource(request: SourceRequest, ifNotExists: boolean): Promise<void> {
    return this.#create("source", request.name, ifNotExists, async () => {
      const source = new Source(defineSource(request));
      await this.#deps.pipeline.transact((txn) => {
        this.#deps.objects.checkFree(source.name);
        this.#register(source, txn);
      });
    });
  }

  createStream(request: StreamRequest, ifNotExists: boolean, signal: AbortSignal): Promise<void> {
    return this.#create("stream", request.name, ifNotExists, async () => {
      const planned = await planStream(request, this.#deps, signal);
      const stream = new Stream(planned.definition, this.#deps);
      await stream.start(planned, signal, (txn) => {
        this.#deps.objects.checkFree(stream.name);
        this.#register(stream, txn);
      });
    });
  }

  createSink(name: string, from: string, options: Options, ifNotExists: boolean): Promise<void> {
    const { objects, sinkTargets, pipeline } = this.#deps;
    return this.#create("sink", name, ifNotExists, async () => {
      const { table } = objects.find(from, "source", "stream");
      const initial = options.get("initial") ?? true;
      if (typeof initial !== "boolean") throw schemaError(name, `${name}: "initial" is TRUE or FALSE`);
      const target = await sinkTargets.check(name, new Map([...options].filter(([option]) => option !== "initial")));
      const sink = new Sink({ name, id: randomUUID(), from: table.name, target }, table);
      await pipeline.transact((txn) => {
        objects.checkFree(name);
        table.checkNotDropped();
        const pathOf = ({ definition: { target } }: Sink) => ("path" in target ? target.path : undefined);
        const duplicate = objects.ofKind("sink").find((other) => pathOf(other) && pathOf(other) === pathOf(sink));
        if (duplicate) throw schemaError(name, `${name}: the sink ${duplicate.name} writes to this file`);
        if (initial) pipeline.checkMemory(table.bytes);
        this.#register(sink, txn);
        if (initial) sink.log.add(txn, table.entries(), true);
        this.#deps.startSink(sink);
      });
    });
  }

  async drop(kind: ObjectKind, name: string, ifExists: boolean): Promise<void> {
    const { objects, pipeline } = this.#deps;
    // A sink gets a short time to deliver its pending deltas.
    const dropped = objects.get(name);
    if (kind === "sink" && dropped?.kind === "sink") await dropped.drain();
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
      this.remove(object);
      txn.records.push([writeRecord({ type: "drop", name: object.name })]);
      txn.onPublished(() => objects.unpublish(object.name));
    });
  }

  /** Registers an object that recovery has read from the journal. */
  restore(object: LiveObject): void {
    this.#add(object);
    if (object.kind !== "sink") this.#deps.objects.publish(object.table);
  }

  remove(object: LiveObject): void {
    const { objects, pipeline } = this.#deps;
    objects.remove(object);
    if (object.kind === "sink") pipeline.detach(object);
    else pipeline.memoryUsers.delete(object.table);
    if (object.kind === "stream") object.close();
  }

  async #create(kind: ObjectKind, name: string, ifNotExists: boolean, create: () => Promise<void>): Promise<void> {
    const { objects, pipeline } = this.#deps;
    try {
      objects.checkFree(name);
      checkAdmission();
      await create();
    } catch (error) {
      if (!ifNotExists || objects.get(name)?.kind !== kind) throw error;
      // Another client may have just created the object, which has to be durable before this call returns.
      await pipeline.transact(() => {});
    }
  }

  #register(object: LiveObject, txn: Transaction): void {
    this.#add(object);
    txn.records.push([definitionRecord(object)]);
    if (object.kind !== "sink") txn.onPublished(() => this.#deps.objects.publish(object.table));
  }

  #add(object: LiveObject): void {
    const { objects, pipeline } = this.#deps;
    objects.add(object);
    if (object.kind === "sink") pipeline.attach(object);
    else pipeline.memoryUsers.add(object.table);
  }
}
