import { LRUCache } from "lru-cache";
import { ErrorCode, RpcError } from "../protocol/errors.js";
import { MORE_HEAP } from "../util/heap.js";
import { PACING } from "./limits.js";

const LAST_HANDLE = 2 ** 31 - 1;
/** How many handles that the server has closed are remembered, with the reason. */
const MAX_EXPIRED = 1000;

/** Numbers one connection's objects of every kind, so that a handle of one kind never names an object of another. */
export class HandleNumbers {
  /** The sum of their weights. */
  heldBytes = 0;
  #last = 0;

  next(): number {
    this.#last = (this.#last % LAST_HANDLE) + 1;
    return this.#last;
  }
}

/** One connection's open objects of one kind. */
export class Handles<T> {
  /** At the limit, close the object that was used longest ago instead of refusing a new one. */
  evicts = false;
  readonly #noun: string;
  readonly #limit: number;
  readonly #numbers: HandleNumbers;
  readonly #release: (object: T) => Promise<void> | undefined;
  /** In the order of their last use. */
  readonly #open = new Map<number, T>();
  readonly #weights = new Map<number, number>();
  #expired: LRUCache<number, RpcError> | undefined;
  readonly #releasing = new Set<Promise<void>>();
  #ended = false;

  constructor(noun: string, limit: number, numbers: HandleNumbers, release: (object: T) => Promise<void> | undefined) {
    this.#noun = noun;
    this.#limit = limit;
    this.#numbers = numbers;
    this.#release = release;
  }

  /** `create` is called only if the limits allow. `bytes` is an estimate of the memory that the object holds. */
  add(create: (handle: number) => T, bytes = 0): number {
    if (this.#ended) throw new RpcError(ErrorCode.cancelled, "the connection has ended");
    if (this.#open.size >= this.#limit) {
      this.#evict(
        `this connection has ${this.#limit} open, the most it may (max-handles): close a ${this.#noun} first`,
      );
    }
    this.#reserve(bytes);
    let handle = this.#numbers.next();
    while (this.#open.has(handle)) handle = this.#numbers.next();
    this.#open.set(handle, create(handle));
    this.weigh(handle, bytes);
    return handle;
  }

  /** Gives an open object a new weight. If that is over the limit, it throws, and the caller closes the object. */
  weigh(handle: number, bytes: number): void {
    if (!this.#open.has(handle)) return;
    const growth = bytes - (this.#weights.get(handle) ?? 0);
    this.#reserve(growth, handle);
    this.#weights.set(handle, bytes);
    this.#numbers.heldBytes += growth;
  }

  /** Closes an object that its client has not, which is told `reason` if it comes back for it. */
  expire(handle: number, reason: RpcError): void {
    this.close(handle);
    this.#expired ??= new LRUCache({ max: MAX_EXPIRED });
    this.#expired.set(handle, reason);
  }

  get(handle: number): T {
    const object = this.#open.get(handle);
    if (object === undefined) {
      const problem = `no ${this.#noun} with the handle ${handle} is open on this connection`;
      throw this.#expired?.get(handle) ?? new RpcError(ErrorCode.unknownHandle, problem);
    }
    this.#open.delete(handle);
    this.#open.set(handle, object);
    return object;
  }

  /** Succeeds for any value. The object's work is told to stop at once, and is not waited for. */
  close(handle: unknown): void {
    const object = typeof handle === "number" ? this.#open.get(handle) : undefined;
    if (object === undefined) return;
    this.#open.delete(handle as number);
    this.#numbers.heldBytes -= this.#weights.get(handle as number) ?? 0;
    this.#weights.delete(handle as number);
    const releasing = this.#release(object)?.then(() => void this.#releasing.delete(releasing as Promise<void>));
    if (releasing) this.#releasing.add(releasing);
  }

  /** Closes every object, takes no more, and waits until all are free. */
  async end(): Promise<void> {
    this.#ended = true;
    for (const handle of this.#open.keys()) this.close(handle);
    await Promise.all(this.#releasing);
  }

  #reserve(bytes: number, keep?: number): void {
    while (bytes > 0 && this.#numbers.heldBytes + bytes > PACING.heldBytes) {
      this.#evict(`this connection's handles may hold ${PACING.heldBytes} bytes, so close some; ${MORE_HEAP}`, keep);
    }
  }

  #evict(problem: string, keep?: number): void {
    const [first, second] = this.#open.keys();
    const oldest = first === keep ? second : first;
    if (!this.evicts || oldest === undefined) throw new RpcError(ErrorCode.limit, problem);
    this.close(oldest);
  }
}
