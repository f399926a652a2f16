export { Codec, RowCodec, roundTrips } from "./codec.js";
export type { Int } from "./int.js";
export * from "./keys.js";
export * from "./order.js";
export * from "./value.js";
