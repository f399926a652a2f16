import { randomInt } from "node:crypto";
import { type Change, type Row, sameRow, type Value } from "./value.js";

/** For a `Map` or a `Set`. Among rows of the same types, keys are equal exactly when the values are. */
export type Key = Value;

/** Up to here, comparing every two rows costs less than hashing them. */
const MAX_UNHASHED_ROWS = 8;

/** The key of the values at `positions`. That of one value is the value itself, which takes no memory. */
export function keyOf(row: Row, positions: readonly number[]): Key {
  if (positions.length === 1) return row[positions[0] as number] as Value;
  return positions.map((at) => encode(row[at] as Value)).join();
}

export function rowKey(row: Row): Key {
  return row.length === 1 ? (row[0] as Value) : row.map(encode).join();
}

function encode(value: Value): string {
  return typeof value === "string" ? `${value.length}:${value}` : value === null ? "" : String(value);
}

/** The net changes: each row at most once, in the order of first appearance, and none with a weight of 0. */
export function consolidate(changes: readonly Change[]): Change[] {
  const net: Change[] = [];
  const placeOf = changes.length > MAX_UNHASHED_ROWS ? placesIn(net, changes.length) : undefined;
  for (const change of changes) {
    const at = placeOf ? placeOf(change.row) : net.findIndex(({ row }) => sameRow(row, change.row));
    if (at >= 0) net[at] = { row: change.row, weight: (net[at] as Change).weight + change.weight };
    else net.push(change);
  }
  return net.filter((change) => change.weight !== 0);
}

/**
 * Finds a row's place in `net`. For a new row it gives -1, and the caller appends it. The table has open addressing and
 * lies outside the heap, where a `Map` would need a copy of each row as its key.
 */
function placesIn(net: readonly Change[], maxRows: number): (row: Row) => number {
  const mask = 2 ** Math.ceil(Math.log2(2 * maxRows)) - 1;
  // Each slot is a hash, and then a place counted from 1.
  const slots = new Int32Array(2 * (mask + 1));
  return (row) => {
    const hash = hashRow(row);
    for (let slot = hash & mask; ; slot = (slot + 1) & mask) {
      const at = (slots[2 * slot + 1] as number) - 1;
      if (at >= 0 && !(slots[2 * slot] === hash && sameRow((net[at] as Change).row, row))) continue;
      slots[2 * slot] = hash;
      if (at < 0) slots[2 * slot + 1] = net.length + 1;
      return at;
    }
  };
}

/** So that no fixed set of rows collides in every process. */
const SEED = randomInt(2 ** 30);
const double = new Float64Array(1);
const halves = new Int32Array(double.buffer);

function mix(hash: number, word: number): number {
  const mixed = Math.imul(hash ^ word, 0x9e3779b1);
  return mixed ^ (mixed >>> 15);
}

function mixValue(hash: number, value: Value): number {
  if (typeof value === "number") {
    if ((value | 0) === value || Number.isNaN(value)) return mix(hash, value | 0);
    double[0] = value;
    return mix(mix(hash, halves[1] as number), halves[0] as number);
  }
  if (typeof value === "bigint") return mixValue(mix(hash, Number(BigInt.asIntN(32, value))), Number(value >> 32n));
  if (typeof value !== "string") return mix(hash, value === null ? 0x5bd1e995 : Number(value));
  let mixed = mix(hash, value.length);
  for (let at = 0; at < value.length; at++) mixed = mix(mixed, value.charCodeAt(at));
  return mixed;
}

/** 30 bits, which V8 keeps without a box. */
const finish = (hash: number) => mix(hash, 0) & 0x3fffffff;

export function hashRow(row: Row): number {
  let hash = SEED;
  for (let at = 0; at < row.length; at++) hash = mixValue(hash, row[at] as Value);
  return finish(hash);
}

export function hashAt(row: Row, positions: readonly number[]): number {
  let hash = SEED;
  for (let at = 0; at < positions.length; at++) hash = mixValue(hash, row[positions[at] as number] as Value);
  return finish(hash);
}
