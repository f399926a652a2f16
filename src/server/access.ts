import { authenticate, type Tokens } from "../service/rights.js";

export type { Tokens };

export function mayRead(given: unknown, tokens: Tokens): boolean {
  return authenticate(given, tokens) !== undefined;
}
