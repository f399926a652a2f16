import { stabilize } from "../engine/binding/stabilize.js";
import type { ActiveConnector } from "../engine/connectors/active-connectors.js";
import type { QueryRunner } from "../engine/execution/query-runner.js";
import type { RunPlan, Step } from "../engine/planner/steps.js";
import { ENDLESS_RECURSION } from "../sql/stable-order/index.js";
import { isLinearIn, planOverCopies } from "./copies/copies.js";
import { foreseen, pays, prospectOf, stepsByConnector } from "./copies/copy-policy.js";
import type { PollEnvironment } from "./environment.js";
import { checkVersion, whatVaries } from "./version.js";

type Way = Readonly<{ text: string; mayCopy: boolean }>;

/** Which way a poll of the query goes, for a person to read. */
export async function describePoll(
  query: QueryRunner,
  environment: PollEnvironment,
  signal: AbortSignal,
): Promise<string> {
  const { whyNone } = await checkVersion(query.bound, environment, signal);
  const lines = [whyNone ? `not skipped, since ${whyNone}` : "skipped while its sources' versions stay the same"];
  const copied = new Set<string>();
  if (environment.fast) {
    for (const [active, steps] of stepsByConnector((await query.start(signal)).plan.steps)) {
      const { text, mayCopy } = wayOf(active, steps, environment);
      lines.push(`${active.name}: ${text}`);
      if (mayCopy) copied.add(active.name);
    }
  }
  if (copied.size > 0) {
    const { plan } = await planOverCopies(query, copied, async function* () {}, environment, signal);
    lines.push(`with checksums, ${resultLine(plan, copied, await whatVaries(query.bound, environment.binder))}`);
  }
  const warnings = query.bound.warnings ?? (await stabilize(query.bound, environment.binder, signal)).warnings;
  for (const warning of warnings)
    lines.push(warning === ENDLESS_RECURSION ? warning : `unchanged data may give a delta, since ${warning}`);
  return ["As a poll:", ...lines.map((line) => `  ${line}`)].join("\n");
}

function wayOf(active: ActiveConnector, steps: readonly Step[], { copyBudget }: PollEnvironment): Way {
  const plain = (reason: string) => ({ text: `asked as above, since ${reason}`, mayCopy: false });
  const prospect = prospectOf(active, steps);
  if (!prospect.ok) return plain(prospect.reason);
  const ranges = "only the key ranges whose checksums differ are fetched";
  const fetch = foreseen(steps);
  if (fetch && pays(prospect, fetch, copyBudget.limit)) return { text: ranges, mayCopy: true };
  const least = `${prospect.leastRows} rows`;
  if (fetch)
    return plain(fetch.rows < prospect.leastRows ? `that is under ${least}` : "a copy would pass poll-copies-limit");
  return { text: `asked as above until that gives ${least} or more; then ${ranges}`, mayCopy: true };
}

function resultLine(plan: RunPlan, copied: ReadonlySet<string>, varying: string | undefined): string {
  const steps = plan.steps.filter((step) => copied.has(step.active.name));
  const namesOf = (steps: readonly Step[]) =>
    new Set(steps.flatMap((step) => (step.kind === "scan" ? step.used.table.name : [])));
  const others = namesOf(steps.filter((step) => !isLinearIn(plan, step)));
  const linear = [...namesOf(steps)].filter((name) => !others.has(name));
  const again = "computed again from copies of the tables";
  if (varying || linear.length === 0 || plan.steps.some((step) => !steps.includes(step) && step.active.source.local)) {
    return `the result is ${again}`;
  }
  const rest = others.size > 0 || steps.length < plan.steps.length ? `, and after other changes ${again}` : "";
  return `the result is updated from the changed rows of ${linear.join(", ")}${rest}`;
}
