import { setFunctions } from "../../engine/binding/aggregates.js";
import type { BoundQuery } from "../../engine/binding/bind-query.js";
import type { Watch } from "../../engine/statement.js";
import { parseSql } from "../../sql/tree.js";
import { NEVER } from "../../util/abort.js";
import type { Storage } from "./bag.js";
import { BatchStatement } from "./batch-statement.js";
import { Cohort } from "./cohort.js";
import type { Member } from "./member.js";
import { type Question, templateText } from "./question.js";
import type { SharedReads } from "./shared-reads.js";
import { SharedWatch, type Twins } from "./shared-watch.js";
import { lift, varyingParameters } from "./varying.js";

/** The watches of one query, whatever their parameters' values. */
export class Family {
  readonly storage: Storage;
  readonly reads: SharedReads;
  /** While it is found out which parameters may vary, which is once there are two questions. It never rejects. */
  sorting: Promise<void> | undefined;
  readonly #ended: () => void;
  readonly #twins = new Map<string, Twins>();
  readonly #unsorted = new Set<Member>();
  readonly #cohorts = new Map<string, Cohort>();
  #varying: ReadonlySet<number> | undefined;

  constructor(storage: Storage, reads: SharedReads, ended: () => void) {
    this.storage = storage;
    this.reads = reads;
    this.#ended = ended;
  }

  watch(question: Question): Watch {
    const key = question.values.join(", ");
    const twins = this.#twins.get(key) ?? { key, family: this, question, count: 0, leader: undefined };
    this.#twins.set(key, twins);
    if (!this.#varying && this.#twins.size > 1) this.sorting ??= this.#sort(question.bound);
    return new SharedWatch(twins);
  }

  forget({ key }: Twins): void {
    this.#twins.delete(key);
    if (this.#twins.size === 0) this.#ended();
  }

  /** Puts it with those that have the same constants, and the same types for the rest. */
  add(member: Member): void {
    const varying = this.#varying;
    if (!varying) return void this.#unsorted.add(member);
    const { question } = member;
    const lifted = question.values.map((value, at) => (varying.has(at) ? lift(value) : undefined));
    member.texts = lifted.filter((each) => each !== undefined).map(({ text }) => text);
    if (member.texts.length === 0) return;
    const key = lifted.map((each, at) => (each ? `?${each.after}` : question.values[at])).join(", ");
    member.cohort =
      this.#cohorts.get(key) ?? new Cohort(key, new BatchStatement(question, lifted, this.storage, this.reads));
    member.cohort.size++;
    this.#cohorts.set(key, member.cohort);
  }

  remove(member: Member): void {
    this.#unsorted.delete(member);
    if (member.cohort && --member.cohort.size === 0) this.#cohorts.delete(member.cohort.key);
    member.cohort = undefined;
  }

  async #sort(bound: BoundQuery): Promise<void> {
    const { binder } = this.storage.environment;
    const find = async () => {
      if (bound.collated) return undefined;
      const [statement = {}] = await parseSql(binder, templateText(bound), false, NEVER);
      return varyingParameters(statement, (await setFunctions(binder)).aggregating);
    };
    this.#varying = (await find().catch(() => undefined)) ?? new Set();
    for (const member of this.#unsorted) this.add(member);
    this.#unsorted.clear();
    this.sorting = undefined;
  }
}
