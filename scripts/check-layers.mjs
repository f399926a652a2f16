// Checks the imports of src/, those of types too. docs/internals/architecture.md has the rules.
import { readdirSync, readFileSync } from "node:fs";
import { join, posix, sep } from "node:path";

const LAYERS = [
  ["util"],
  ["protocol"],
  ["address", "plan"],
  ["client", "duckdb", "store"],
  ["sql", "fol", "connectors"],
  ["feed", "engine"],
  ["polling"],
  ["live"],
  ["triggers"],
  ["workers"],
  ["service"],
  ["server"],
  ["cli"],
];
const root = process.argv[2] ?? "src";
const layerOf = (folder) => LAYERS.findIndex((folders) => folders.includes(folder));
const { dependencies, peerDependencies } = JSON.parse(readFileSync(new URL("../package.json", import.meta.url)));
const declared = Object.keys({ ...dependencies, ...peerDependencies });
const isDeclared = (specifier) => declared.some((name) => `${specifier}/`.startsWith(`${name}/`));
const problems = [];

/** The imports between the entries of each folder, where a sub-folder is one entry: from, to, and one such import. */
const graph = new Map();

function addImport(file, target) {
  const [from, to] = [file.split("/"), target.split("/")];
  const depth = from.findIndex((name, at) => name !== to[at]);
  const entryOf = (names) => names.slice(0, depth + 1).join("/") + (names.length > depth + 1 ? "/" : "");
  if (depth > 0) graph.set(entryOf(from), (graph.get(entryOf(from)) ?? new Map()).set(entryOf(to), [file, target]));
  else if (depth === 0 && layerOf(to[0]) >= layerOf(from[0])) {
    problems.push(`${file}: ${from[0]} may not import ${to[0]}, which is not in a lower layer`);
  }
}

/** The imports on a shortest way from `start` back to it. */
function cycleThrough(start) {
  const ways = new Map([[start, []]]);
  for (const [entry, way] of ways) {
    for (const [next, example] of graph.get(entry) ?? []) {
      const longer = [...way, { entry, example }];
      if (next === start) return longer;
      if (!ways.has(next)) ways.set(next, longer);
    }
  }
}

const files = readdirSync(root, { recursive: true }).map((name) => name.replaceAll(sep, "/"));
for (const file of files.filter((name) => name.endsWith(".ts")).sort()) {
  const [folder] = file.split("/");
  if (layerOf(folder) < 0) problems.push(`${file}: the folder ${folder} has no layer`);
  const source = readFileSync(join(root, file), "utf8");
  for (const [, specifier] of source.matchAll(/(?:\bfrom|\bimport)\s*\(?\s*"([^"]+)"/g)) {
    if (specifier.startsWith("@duckdb/") && folder !== "duckdb") {
      problems.push(`${file}: only src/duckdb may import ${specifier}`);
    }
    if (specifier.startsWith(".")) addImport(file, posix.join(file, "..", specifier).replace(/\.js$/, ".ts"));
    else if (/^[@a-z][\w./-]*$/.test(specifier) && !isDeclared(specifier)) {
      problems.push(`${file}: ${specifier} is not among the dependencies`);
    }
  }
}

const reported = new Set();
for (const start of graph.keys()) {
  const cycle = reported.has(start) ? undefined : cycleThrough(start);
  if (!cycle) continue;
  for (const { entry } of cycle) reported.add(entry);
  const imports = cycle.map(({ example: [file, target] }) => `\n  ${file} imports ${target}`);
  problems.push(`a cycle: ${[...cycle.map(({ entry }) => entry), start].join(" -> ")}${imports.join("")}`);
}

for (const problem of problems) console.error(problem);
process.exitCode = problems.length > 0 ? 1 : 0;
