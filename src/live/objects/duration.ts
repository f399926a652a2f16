export const MAX_DURATION_S = 100 * 366 * 86_400;

const UNITS = [
  ["week", 604_800, "w"],
  ["day", 86_400, "d"],
  ["hour", 3600, "h"],
  ["minute", 60, "m", "min"],
  ["second", 1, "s", "sec"],
  ["millisecond", 0.001, "ms"],
] as const;

/** The seconds in `5 seconds`, `90m` or `1 day 12 hours`. Months have no fixed length, so they give undefined. */
export function readDuration(text: string): number | undefined {
  const parts = text.trim().split(/(?<=[a-z])\s*(?=\d)/i);
  const total = parts.reduce((sum, part) => {
    const [, amount, word = ""] = /^(\d+(?:\.\d+)?) *([a-z]+)$/.exec(part.toLowerCase()) ?? [];
    const unit = UNITS.find(([name, , ...short]) => [name, `${name}s`, ...short].includes(word));
    return sum + Number(amount) * (unit?.[1] ?? Number.NaN);
  }, 0);
  return Number.isFinite(total) ? total : undefined;
}

export function writeDuration(seconds: number): string {
  const [name, length] = UNITS.find(([, length]) => seconds >= length && seconds % length === 0) ?? UNITS[4];
  return `${seconds / length} ${name}${seconds === length ? "" : "s"}`;
}
