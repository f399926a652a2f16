import { readFileSync } from "node:fs";
import { expect, test } from "vitest";

const manifest = (folder: string) =>
  JSON.parse(readFileSync(new URL(`../../${folder}/package.json`, import.meta.url), "utf8"));

/** Each library's version that was checked, and the files that use its undeclared members. */
const PINNED = [
  ["@duckdb/node-api", "1.5.6-r.1", "src/duckdb/texts.ts"],
  ["pg", "8.23.1", "src/address/postgres-connect.ts and postgres-auth.ts"],
  ["mysql2", "3.27.0", "src/connectors/mysql/connect.ts"],
];

test.each(PINNED)("%s is pinned at %s", (name, version, files) => {
  const advice = `check ${files} against the new release's source before changing this version`;
  expect(manifest(".").dependencies[name], advice).toBe(version);
  expect(manifest(`node_modules/${name}`).version, advice).toBe(version);
});
