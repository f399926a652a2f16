import { readFileSync, symlinkSync } from "node:fs";
import { delimiter, dirname, join } from "node:path";
import { expect, onTestFinished } from "vitest";
import { appFolder, CHECKOUT, COMMAND, start } from "../cli/support.js";

export const read = (path) => readFileSync(join(CHECKOUT, path), "utf8");

/** The text of a page's fenced blocks in one language. */
export function blocksOf(page, language) {
  const blocks = [...read(page).matchAll(/^```(\w+)\n(.*?)^```$/gms)].filter((match) => match[1] === language);
  expect(blocks).not.toEqual([]);
  return blocks.map((match) => match[2]);
}

/** Type-checks and compiles a module as a user of the built package would, and gives the path of the result. */
export async function compile(source) {
  const compilerOptions = {
    module: "NodeNext",
    target: "ES2022",
    strict: true,
    skipLibCheck: true,
    types: ["node"],
    typeRoots: [join(CHECKOUT, "node_modules/@types")],
  };
  const cwd = appFolder({ "main.mts": source, "tsconfig.json": JSON.stringify({ compilerOptions }) });
  const compiler = start(join(CHECKOUT, "node_modules/.bin/tsc"), [], { cwd });
  expect(await compiler.ended).toMatchObject({ code: 0, stdout: "" });
  return join(cwd, "main.mjs");
}

/** A shell in a new app folder, with `triggerware` on its PATH. Its background jobs end with it. */
export function openShell(env = {}) {
  const cwd = appFolder();
  symlinkSync(COMMAND, join(cwd, "triggerware"));
  const PATH = [cwd, dirname(process.execPath), process.env.PATH].join(delimiter);
  const shell = start("sh", [], { cwd, env: { ...env, PATH }, input: null });
  const type = (line) => shell.child.stdin.write(`${line}\n`);
  // The latest job ends first, since a client that outlives its server prints an error.
  type(`trap 'for job in $started; do kill $job; wait $job; done 2>/dev/null; wait' EXIT`);
  const finish = () => {
    shell.child.stdin.end();
    return shell.ended;
  };
  onTestFinished(finish);

  let shown = "";
  return {
    cwd,
    /** Types each `$` line of a console block, and waits for the output that the block shows below it. */
    async play(block, beforeCommand = async (_command) => {}) {
      for (const [, command, output] of block.matchAll(/^\$ (.*)\n((?:[^$].*\n)*)/gm)) {
        await beforeCommand(command);
        type(command);
        if (command.endsWith("&")) type('started="$! $started"');
        shown += output;
        await shell.printed(shown);
      }
    },
    /** Ends the shell, which must have printed what the blocks show and nothing else. */
    async expectNothingElse() {
      expect(shown).not.toBe("");
      expect(await finish()).toEqual({ code: 0, stdout: shown, stderr: "" });
    },
  };
}
