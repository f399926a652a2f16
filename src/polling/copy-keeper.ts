import type { Environment } from "../engine/environment.js";
import type { Run } from "../engine/execution/run.js";
import type { Step } from "../engine/planner/steps.js";
import { messageOf } from "../protocol/errors.js";
import { type CopiedRun, Copies } from "./copies.js";
import type { WatchedQuery } from "./polling.js";
import { type Fetch, foreseen, pays, prospectOf, stepsByConnector } from "./worth-copying.js";

/** Copies that had to be fetched whole this often in a row cost more than they save. */
const MAX_WHOLE_FETCHES = 3;
/** How many polls go the plain way after copies were given up. It doubles each time that they do not last. */
const FIRST_REST = 4;
const MAX_REST = 256;
/** Copies that have grown or shrunk this many times over are decided on again. */
const DRIFT = 4;

/** Decides, from what one query's polls cost, whether they keep copies of tables. */
export class CopyKeeper {
  copies: Copies | undefined;
  readonly #query: WatchedQuery;
  readonly #environment: Environment;
  #firstRows: number | undefined;
  #wholeFetches = 0;
  #rest = 0;
  #nextRest = FIRST_REST;
  #observed = false;

  constructor(query: WatchedQuery, environment: Environment) {
    this.#query = query;
    this.#environment = environment;
  }

  /** With a plain run that has not fetched yet. */
  foresee(run: Run): void {
    if (!this.#observed) this.#consider(run, foreseen);
  }

  /** With a plain run that has succeeded. */
  observe(run: Run): void {
    this.#observed = true;
    if (this.#rest > 0 && --this.#rest > 0) return;
    this.#consider(run, (steps) => {
      const stages = steps.flatMap((step) => run.fetched.get(step)?.stage ?? []);
      const sum = (figure: keyof Fetch) => stages.reduce((total, stage) => total + stage[figure], 0);
      return { rows: sum("rows"), bytes: sum("bytes") };
    });
  }

  /** After a poll over the copies has succeeded. */
  async review({ updates }: CopiedRun): Promise<void> {
    const rows = this.copies?.rows ?? 0;
    const replaced = [...updates.values()].filter(({ update }) => update === "replaced");
    const whole = replaced.reduce((sum, { copy }) => sum + copy.rows, 0) > rows / 2;
    if (this.#firstRows !== undefined) this.#wholeFetches = whole ? this.#wholeFetches + 1 : 0;
    if (!whole) this.#nextRest = FIRST_REST;
    this.#firstRows ??= rows;
    if (this.#wholeFetches >= MAX_WHOLE_FETCHES) await this.#giveUp();
    else if (rows === 0 || rows > DRIFT * this.#firstRows || rows < this.#firstRows / DRIFT) await this.close();
  }

  /** A poll over the copies has failed where a plain one did not. */
  async blame(error: unknown): Promise<void> {
    this.#environment.polling.warn(`a poll read everything, since using checksums failed: ${messageOf(error)}`);
    await this.#giveUp();
  }

  /** A poll over the copies was stopped. Filling them takes longer than a plain poll, and may never fit a time limit. */
  async interrupted(): Promise<void> {
    if (this.#firstRows === undefined) await this.#giveUp();
  }

  /** Never throws. */
  async close(): Promise<void> {
    const { copies } = this;
    this.copies = this.#firstRows = undefined;
    this.#wholeFetches = 0;
    this.#observed = true;
    await copies?.close();
  }

  #giveUp(): Promise<void> {
    this.#rest = this.#nextRest;
    this.#nextRest = Math.min(2 * this.#nextRest, MAX_REST);
    return this.close();
  }

  #consider(run: Run, fetchOf: (steps: readonly Step[]) => Fetch | undefined): void {
    const { polling } = this.#environment;
    if (!polling.fast || this.copies) return;
    const paying = [...stepsByConnector(run.plan.steps)].filter(([active, steps]) => {
      const fetch = active.source.whyNoChecksums && fetchOf(steps);
      return fetch && pays(prospectOf(active, steps), fetch, polling.room);
    });
    const names = new Set(paying.map(([active]) => active.name));
    if (names.size > 0) this.copies = new Copies(this.#query, names, this.#environment);
  }
}
