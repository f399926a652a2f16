import { fstatSync } from "node:fs";
import { untilAborted } from "../../util/abort.js";
import { ExitCode, Interruption } from "../usage.js";

export function counted(count: number, noun: string): string {
  return `${count.toLocaleString("en-US")} ${noun}${count === 1 ? "" : "s"}`;
}

const QUIET_MS = 500;
const FRAME_MS = 100;
const SPINNER = "|/-\\";
const CLEAR_LINE = "\r\x1b[K";

/** A command's standard output, and the line of progress that shares the terminal with it. */
export class Output {
  /** The rows written so far, for the progress line. */
  rows = 0;
  readonly #stop: AbortController;
  readonly #started = performance.now();
  readonly #piped: boolean;
  #timer: NodeJS.Timeout | undefined;
  #showing = false;

  /** A reader that goes away, as `head` does, aborts `stop` without it counting as a failure. */
  constructor(stop: AbortController) {
    this.#stop = stop;
    this.#piped = !process.stdout.isTTY && !fstatSync(process.stdout.fd).isFile();
    if (process.stderr.isTTY && process.env.TERM !== "dumb") {
      this.#timer = setInterval(() => this.#drawProgress(), FRAME_MS).unref();
    }
  }

  get elapsed(): string {
    return `${((performance.now() - this.#started) / 1000).toFixed(1)} s`;
  }

  /** Resolves once the reader has accepted `text`. */
  async write(text: string): Promise<void> {
    const { signal } = this.#stop;
    signal.throwIfAborted();
    if (text === "") return;
    // The program at the other end of a pipe may now write to the terminal itself.
    if (this.#piped) this.endProgress();
    else if (process.stdout.isTTY) this.#clearProgress();
    const written = new Promise<void>((resolve) => {
      process.stdout.write(text, (error?: NodeJS.ErrnoException | null) => {
        if (error) this.#stop.abort(error.code === "EPIPE" ? new Interruption(ExitCode.ok) : error);
        resolve();
      });
    });
    await untilAborted(written, signal);
  }

  /** A remark for a person at a terminal. Piped and redirected runs do not get it. */
  remark(text: string): void {
    this.#clearProgress();
    if (process.stderr.isTTY && !this.#piped) process.stderr.write(`${text}\n`);
  }

  endProgress(): void {
    clearInterval(this.#timer);
    this.#clearProgress();
  }

  #drawProgress(): void {
    const ms = performance.now() - this.#started;
    if (ms < QUIET_MS) return;
    const frame = SPINNER[Math.floor(ms / FRAME_MS) % SPINNER.length];
    const rows = this.rows > 0 ? `, ${counted(this.rows, "row")}` : "";
    process.stderr.write(`${CLEAR_LINE}${frame} running for ${this.elapsed}${rows}`);
    this.#showing = true;
  }

  #clearProgress(): void {
    if (this.#showing) process.stderr.write(CLEAR_LINE);
    this.#showing = false;
  }
}

/** Writes the whole output of a command that has no client. */
export async function print(text: string): Promise<void> {
  const output = new Output(new AbortController());
  output.endProgress();
  await output.write(text).catch((error: unknown) => {
    if (!(error instanceof Interruption)) throw error;
  });
}
