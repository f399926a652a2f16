import { once } from "node:events";
import { symlinkSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { onTestFinished, test, vi } from "vitest";
import { TriggerwareClient } from "../../src/client/index.js";
import { CHECKOUT } from "../cli/support.js";
import { createPostgres, describePostgres } from "../support/databases.js";
import { freePort } from "../support/own-servers.mjs";
import { blocksOf, openShell, read } from "./support.js";

const RECIPES = "docs/guide/recipes.md";

/** Does what the text tells its reader to: saves each block that follows "as `FILE`:", and types each console block. */
async function follow(text, env = {}) {
  const [port, webhookPort] = [await freePort(), await freePort()];
  const shell = openShell({ ...env, TRIGGERWARE_PORT: port, TRIGGERWARE_CONNECT: `127.0.0.1:${port}` });
  symlinkSync(join(CHECKOUT, "node_modules/standardwebhooks"), join(shell.cwd, "node_modules/standardwebhooks"));

  // A reader is slow enough for a printed delta to be acknowledged before its server is stopped.
  async function awaitAcknowledgements(command) {
    if (!/^kill .*\$server/.test(command)) return;
    await using client = await TriggerwareClient.connectTcp("127.0.0.1", port);
    await vi.waitUntil(async () => (await client.listTriggers()).every(({ backlog }) => backlog === 0), 30_000);
  }

  const local = text.replace(/5221|8080/g, (shown) => (shown === "5221" ? port : webhookPort));
  for (const [, file, language, block] of local.matchAll(/(?:as\s`([\w.]+)`:\n\n)?^```(\w+)\n(.*?)^```$/gms)) {
    if (file) writeFileSync(join(shell.cwd, file), block);
    else if (language === "console") await shell.play(block, awaitAcknowledgements);
  }
  await shell.expectNothingElse();
}

test("following the tutorial prints what it shows", () => follow(read("docs/guide/tutorial.md")));

const [, ...recipes] = read(RECIPES).split("\n## ");
const titled = (texts) => texts.map((text) => [text.split("\n")[0], text]);
const needsPostgres = (text) => text.includes("SHOP_URL");

test.each(titled(recipes.filter((text) => !needsPostgres(text))))("the recipe works: %s", async (_title, text) => {
  const tracker = createServer((_request, response) => response.end(/answers\s`(.*?)`/.exec(text)[1]));
  await once(tracker.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void tracker.close());
  await follow(text, { TRACKER_URL: `http://127.0.0.1:${tracker.address().port}` });
});

describePostgres("against PostgreSQL", () => {
  test.each(titled(recipes.filter(needsPostgres)))("the recipe works: %s", async (_title, text) => {
    await using shop = await createPostgres();
    await shop.exec(blocksOf(RECIPES, "sql")[0]);
    await follow(text, { SHOP_URL: shop.url });
  });
});
