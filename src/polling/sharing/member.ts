import type { Changes } from "../../engine/statement.js";
import type { Answer } from "./answer.js";
import type { Cohort } from "./cohort.js";
import type { Question } from "./question.js";
import { Request } from "./requests.js";

/** A question's watch, as its cohort sees it. */
export interface Member {
  readonly question: Question;
  cohort: Cohort | undefined;
  /** The values that vary within its cohort. */
  texts: readonly string[];
  /** The sources' version from before its baseline was read. */
  readonly version: string | undefined;
  /** Its last poll alone failed or was slow, so it is kept from the others. */
  troubled: boolean;
  /** What comes of its poll. It never throws. */
  accept(verdict: Verdict, signal: AbortSignal): Changes | Promise<Changes>;
}

export type Verdict =
  | Readonly<{ kind: "unchanged" }>
  | Readonly<{ kind: "answer"; answer: Answer; version: string | undefined }>
  /** It has to run by itself. One that may have spoilt a statement says what came of that. */
  | Readonly<{ kind: "alone"; large?: boolean; suspect?: { succeeded(): void; failed(error: unknown): void } }>;

export class MemberRequest extends Request<Changes> {
  readonly member: Member;
  readonly #signal: AbortSignal;

  constructor(member: Member, signal: AbortSignal) {
    super(signal);
    this.member = member;
    this.#signal = signal;
  }

  decide(verdict: Verdict): void {
    if (this.open) this.answer(this.member.accept(verdict, this.#signal));
  }
}
