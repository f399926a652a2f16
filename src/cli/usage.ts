import { constants } from "node:os";
import { Command as BaseCommand } from "commander";

/** docs/reference/cli.md lists these. An interrupted command exits with 128 plus the signal's number. */
export const ExitCode = { ok: 0, failed: 1, usage: 2, connection: 3 } as const;

/** The command line itself is wrong. */
export class UsageError extends Error {}

export class Command extends BaseCommand {
  override createCommand(name?: string): Command {
    return new Command(name);
  }

  examples(...lines: string[]): this {
    return this.addHelpText("after", `\nExamples:\n${lines.map((line) => `  ${line}`).join("\n")}`);
  }
}

const SIGNALS = ["SIGINT", "SIGTERM", "SIGHUP"] as const;

/** Why a command stopped before its work was done, when nothing went wrong. */
export class Interruption extends Error {
  readonly exitCode: number;

  constructor(exitCode: number) {
    super("interrupted");
    this.exitCode = exitCode;
  }
}

/** Rethrows the error of a command that has no end of its own, for which an interruption is a success. */
export function stoppingSucceeds(error: unknown): never {
  throw error instanceof Interruption ? new Interruption(ExitCode.ok) : error;
}

/** Aborts with an {@link Interruption} on the first signal to stop. A second one ends the process at once. */
export function interruptible(): AbortController {
  const controller = new AbortController();
  const interrupt = (signal: (typeof SIGNALS)[number]) => {
    for (const name of SIGNALS) process.off(name, interrupt);
    controller.abort(new Interruption(128 + constants.signals[signal]));
  };
  for (const name of SIGNALS) process.on(name, interrupt);
  return controller;
}
