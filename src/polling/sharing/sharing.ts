import { hash } from "node:crypto";
import type { BoundQuery } from "../../engine/binding/bind-query.js";
import type { Environment } from "../../engine/environment.js";
import type { Watch } from "../../engine/statement.js";
import { Family } from "./family.js";
import { HeapBudget } from "./heap-budget.js";
import { type Question, templateText } from "./question.js";
import { SharedReads } from "./shared-reads.js";

/**
 * Lets an engine's polls share their work, at three levels:
 *
 * - Identical polls follow one `Leader`, each from a baseline of its own (`SharedWatch`).
 * - Questions that differ only in their values run as one statement (`BatchedWatch`, `Cohort`).
 * - Whatever runs then reads a table once for all that ask the same of it (`SharedReads`).
 *
 * At each level a poll joins only work that has not begun, so it never gets rows read before it was asked for.
 */
export class Sharing {
  readonly #reads = new SharedReads();
  readonly #budgets = { heap: new HeapBudget(), arriving: new HeapBudget() };
  readonly #families = new Map<string, Family>();
  readonly #keys = new WeakMap<BoundQuery, string>();

  watch(question: Question, environment: Environment): Watch {
    if (!environment.polling.fast) return question.plainWatch();
    const key = this.#keys.get(question.bound) ?? keyOf(question.bound);
    this.#keys.set(question.bound, key);
    const family =
      this.#families.get(key) ??
      new Family({ environment, ...this.#budgets }, this.#reads, () => this.#families.delete(key));
    this.#families.set(key, family);
    return family.watch(question);
  }

  /** `environment`, for runs that share their reads with the polls that are under way. */
  forPolls(environment: Environment): Environment {
    return {
      ...environment,
      read: (active, steps, reads, signal) => this.#reads.open(active, steps, reads, environment, signal),
    };
  }
}

/** Equal for queries that give the same rows for the same values. */
function keyOf(bound: BoundQuery): string {
  const tables = bound.tables.map(({ connector, table: { schema, name, aliases, columns }, sqlName, columnNames }) => [
    [connector, schema, name, aliases, sqlName],
    columnNames,
    columns.map(({ name, type }) => [name, type]),
  ]);
  return hash("sha256", JSON.stringify([templateText(bound), tables]), "base64");
}
