import { execFile, spawnSync } from "node:child_process";
import { mkdtempSync, realpathSync, rmSync, symlinkSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { promisify } from "node:util";
import { afterAll, beforeAll, describe, test } from "vitest";
import { CHECKOUT, start } from "../cli/support.js";

/** The commit of release 0.1.0. */
const RELEASE = "6931502d051637e2cf686d91abc2620422ebd4a9";

const run = (cwd, program, ...args) => promisify(execFile)(program, args, { cwd });

/**
 * A suite that gets the release, built from git history against this checkout's packages: its `sdk`, and `serve(flags)`,
 * which starts its server. Without that history the suite is skipped, except under CI.
 */
export function describeRelease(title, body) {
  if (spawnSync("git", ["cat-file", "-e", `${RELEASE}^{commit}`], { cwd: CHECKOUT }).status !== 0) {
    const reason = `the git history lacks the release, ${RELEASE}: use a full clone`;
    return test(title, ({ skip }) => {
      if (process.env.CI) throw new Error(reason);
      skip(reason);
    });
  }
  describe(title, () => {
    let dir: string;
    const release = {
      sdk: undefined,
      async serve(flags) {
        const server = start(process.execPath, [join(dir, "bin/triggerware.cjs"), "serve", "--port", "0", ...flags]);
        const [, port] = await server.printed(/^listening on 127\.0\.0\.1:(\d+)\n/);
        return { ...server, port: Number(port) };
      },
    };
    beforeAll(async () => {
      dir = realpathSync(mkdtempSync(join(tmpdir(), "triggerware-release-")));
      const archive = join(dir, "release.tar");
      await run(CHECKOUT, "git", "archive", "-o", archive, RELEASE, "bin", "src", "package.json", "tsconfig.json");
      await run(dir, "tar", "-xf", archive);
      symlinkSync(join(CHECKOUT, "node_modules"), join(dir, "node_modules"));
      await run(dir, join(CHECKOUT, "node_modules/.bin/tsc"), "--noCheck", "--declaration", "false");
      release.sdk = await import(pathToFileURL(join(dir, "dist/client/index.js")).href);
    });
    afterAll(() => dir && rmSync(dir, { recursive: true, force: true }));
    body(release);
  });
}

/** Registers a polled query of `sdk`, which keeps what its handlers get and then runs `act`. */
export function record(sdk, client, options, act = () => {}) {
  class Recorder extends sdk.PolledQuery {
    deltas = [];
    errors = [];

    handleNotification(added, deleted) {
      this.deltas.push({ seq: this.currentDelivery?.seq, added: added.toSorted(), deleted });
      return act();
    }

    handleError(error) {
      this.errors.push(error);
    }
  }
  return new Recorder(client, options).register();
}
