import { existsSync, readdirSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { allKinds } from "../../src/connectors/kinds.js";
import { ActivationRequests } from "../../src/engine/connectors/requests.js";
import { ErrorCode } from "../../src/protocol/errors.js";
import { configure } from "../../src/server/config/configure.js";
import { configuredDefinitions } from "../../src/server/config/triggers.js";
import { appFolder, CHECKOUT, triggerware } from "../cli/support.js";
import { blocksOf, read } from "./support.js";

const PAGES = readdirSync(join(CHECKOUT, "docs"), { recursive: true }).flatMap((name) =>
  name.endsWith(".md") ? `docs/${name}` : [],
);
const INDEX = "docs/README.md";
const SETTINGS = "docs/reference/connectors/connector-settings.md";

test("the settings page is what the declarations give", async () => {
  const { stdout } = await triggerware(["connectors", "--format", "markdown"]).ended;
  const remedy = `run: triggerware connectors --format markdown > ${SETTINGS}`;
  expect(read(SETTINGS), remedy).toBe(stdout);
});

const proseOf = (page) => read(page).replace(/^```.*?^```/gms, "");
const anchorsOf = (page) =>
  [...proseOf(page).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
    title
      .toLowerCase()
      .replace(/[^\w -]/g, "")
      .replaceAll(" ", "-"),
  );

test("the index lists every page, and every link leads to a file and its heading", () => {
  const targets = ["README.md", ...PAGES].flatMap((page) => {
    const links = [
      ...proseOf(page)
        .replace(/`[^`\n]*`/g, "")
        .matchAll(/\]\((?!\w+:)([^)#]*)(?:#([^)]+))?\)/g),
    ];
    return links.map(([, file, anchor]) => ({ page, file: file ? join(dirname(page), file) : page, anchor }));
  });
  expect(targets).toContainEqual({ page: "docs/guide/choosing.md", file: "docs/reference/live.md", anchor: "sinks" });
  const indexed = targets.filter(({ page }) => page === INDEX).map(({ file }) => file);
  expect(PAGES.filter((page) => !indexed.includes(page))).toEqual([INDEX]);
  const leadsSomewhere = ({ file, anchor }) =>
    existsSync(join(CHECKOUT, file)) && (!anchor || anchorsOf(file).includes(anchor));
  expect(targets.filter((target) => !leadsSomewhere(target))).toEqual([]);
});

test("the pages name every command, and every error's code", async () => {
  const { stdout } = await triggerware(["--help"]).ended;
  const commands = [.../^Commands:\n(.*?)\n\n/ms.exec(stdout)[1].matchAll(/^ {2}(?!help)(\w+)/gm)].map(
    (match) => match[1],
  );
  expect(commands).toContain("status");
  const [list] = read("docs/reference/cli.md").split("\n## ");
  expect(commands.filter((name) => !new RegExp(`\`(triggerware )?${name}\\b`).test(list))).toEqual([]);
  expect(Object.values(ErrorCode).filter((code) => !read("docs/reference/protocol.md").includes(String(code)))).toEqual(
    [],
  );
});

const URLS = { SHOP_URL: "postgres://localhost/shop", TRACKER_URL: "https://tracker.example.com" };

test("every configuration on a page is one that a server takes, with its connectors and triggers", async () => {
  const blocks = PAGES.flatMap((page) => (read(page).includes("```toml") ? blocksOf(page, "toml") : []));
  expect(blocks.length).toBeGreaterThan(10);
  onTestFinished(() => void vi.unstubAllEnvs());
  for (const toml of blocks) {
    for (const [, name] of toml.matchAll(/\$\{(\w+)\}/g)) {
      vi.stubEnv(name, URLS[name] ?? `whsec_${"A".repeat(32)}`);
    }
    const { connectors, triggers } = await configure({ config: join(appFolder({ "a.toml": toml }), "a.toml") });
    // Neither opens anything.
    expect(() => new ActivationRequests(allKinds([])).configure(connectors), toml).not.toThrow();
    expect(() => configuredDefinitions(triggers), toml).not.toThrow();
  }
});

test.each(["client", "connectors"])("every export of src/%s has a TSDoc comment", (folder) => {
  const exports = [...read(`src/${folder}/index.ts`).matchAll(/export (?:type )?\{([^}]+)\} from "(.+)\.js"/g)];
  const names = exports.flatMap(([, list, file]) =>
    list.match(/\b(?!type\b)\w+/g).map((name) => ({ name, source: read(`src/${folder}/${file}.ts`) })),
  );
  const documented = ({ name, source }) => new RegExp(`\\*/\\nexport (\\w+ )+${name}\\b`).test(source);
  expect(names.length).toBeGreaterThan(20);
  expect(names.filter((each) => !documented(each)).map(({ name }) => name)).toEqual([]);
});
