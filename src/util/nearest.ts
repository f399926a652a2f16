import { distance } from "fastest-levenshtein";

/** The candidate that `name` is most likely a mistyping of, ignoring case, if any is close. */
export function nearest(name: string, candidates: Iterable<string>): string | undefined {
  const lowered = name.toLowerCase();
  let best: string | undefined;
  let bestDistance = Math.max(2, Math.floor(lowered.length / 3)) + 1;
  for (const candidate of candidates) {
    const edits = distance(lowered, candidate.toLowerCase());
    if (edits < bestDistance) [best, bestDistance] = [candidate, edits];
  }
  return best;
}
