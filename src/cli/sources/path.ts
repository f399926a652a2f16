import { existsSync } from "node:fs";

/** Takes `PATH?KEY=VALUE&...` apart. A path that exists as it is written has no settings. */
export function splitSettings(location: string): { path: string; query?: string } {
  if (existsSync(location)) return { path: location };
  const splits = [...location.matchAll(/\?(?=[A-Za-z])/g)].map(({ index }) => ({
    path: location.slice(0, index),
    query: location.slice(index + 1),
  }));
  return (
    splits.findLast(({ path }) => existsSync(path)) ??
    splits.find(({ query }) => query.includes("=")) ?? { path: location }
  );
}
