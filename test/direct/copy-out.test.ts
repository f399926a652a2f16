import { PassThrough } from "node:stream";
import { buffer } from "node:stream/consumers";
import { setImmediate } from "node:timers/promises";
import fc from "fast-check";
import { expect, test } from "vitest";
import { CopyOut } from "../../src/connectors/postgres/copy-out.js";

function started() {
  const [copy, socket] = [new CopyOut("COPY t TO STDOUT"), new PassThrough().resume()];
  copy.submit({ stream: socket, query() {} } as never);
  return { copy, socket };
}

test("COPY's rows arrive whole and in order, whatever their sizes and wherever the socket's reads end", async () => {
  const size = fc.oneof(fc.integer({ min: 1, max: 40 }), fc.integer({ min: 1, max: 300_000 }));
  await fc.assert(
    fc.asyncProperty(fc.array(fc.tuple(size, fc.boolean()), { maxLength: 20 }), async (rows) => {
      const { copy } = started();
      const received = buffer(copy);
      for (const [at, [size, endsRead]] of rows.entries()) {
        const chunk = Buffer.alloc(size, at + 1);
        copy.handleCopyData({ chunk });
        chunk.fill(0); // `pg` reuses its buffer.
        if (endsRead) await setImmediate();
      }
      copy.handleReadyForQuery();
      expect((await received).equals(Buffer.concat(rows.map(([size], at) => Buffer.alloc(size, at + 1))))).toBe(true);
    }),
    { seed: 9, numRuns: 100 },
  );
});

test.each(["handleReadyForQuery", "destroy"] as const)("unread rows pause the socket, until %s", async (end) => {
  const { copy, socket } = started();
  copy.handleCopyData({ chunk: Buffer.alloc(1 << 20) });
  await setImmediate();
  expect(socket.isPaused()).toBe(true);
  copy.handleCopyData({ chunk: Buffer.alloc(1 << 20) });
  copy[end]();
  await setImmediate();
  expect(socket.isPaused()).toBe(false);
});
