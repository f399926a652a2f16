import { Duplex } from "node:stream";

/** What one end hands over in a turn, after which its writer waits. */
const TURN_BYTES = 1 << 20;

/**
 * One end of a connection within the process. What is written arrives in a later turn of the event loop, as over a
 * socket, so a loop of requests cannot starve timers and other input.
 */
class End extends Duplex {
  peer: End = this;
  readonly #beforeClose: () => Promise<void>;
  readonly #written: Buffer[] = [];
  #bytes = 0;
  #resume: (() => void) | undefined;

  constructor(beforeClose: () => Promise<void>) {
    super({ allowHalfOpen: false });
    this.#beforeClose = beforeClose;
  }

  override _read(): void {}

  override _write(chunk: Buffer, _encoding: BufferEncoding, done: () => void): void {
    if (this.#written.push(chunk) === 1) setImmediate(() => this.#deliver());
    this.#bytes += chunk.length;
    if (this.#bytes < TURN_BYTES) done();
    else this.#resume = done;
  }

  override _final(done: () => void): void {
    setImmediate(() => {
      this.peer.push(null);
      done();
    });
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this.peer.destroy();
    this.#beforeClose().then(() => done(error), done);
  }

  #deliver(): void {
    const resume = this.#resume;
    const chunks = this.#written.splice(0);
    this.#bytes = 0;
    this.#resume = undefined;
    for (const chunk of chunks) if (!this.peer.destroyed) this.peer.push(chunk);
    resume?.();
  }
}

/** Two streams, each of which reads what the other writes. The client's closes once `release` has resolved. */
export function pipe(release: () => Promise<void>): { client: Duplex; server: Duplex } {
  const client = new End(release);
  const server = new End(async () => {});
  client.peer = server;
  server.peer = client;
  return { client, server };
}
