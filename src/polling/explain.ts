import { stabilize } from "../engine/binding/stabilize.js";
import type { ActiveConnector } from "../engine/connectors/active-connectors.js";
import type { QueryRunner } from "../engine/execution/query-runner.js";
import type { RunPlan, Step } from "../engine/planner/steps.js";
import { ENDLESS_RECURSION } from "../sql/stable-order/index.js";
import { isLinearIn, planOverCopies } from "./copies/copies.js";
import { estimateCopies, estimateFetch, isWorthCopying, stepsByConnector } from "./copies/copy-policy.js";
import type { PollDeps } from "./deps.js";
import { checkVersion, findNondeterminism } from "./version.js";

type Strategy = Readonly<{ text: string; mayCopy: boolean }>;

/** The strategy that a poll of the query takes, for a person to read. */
export async function explainPoll(query: QueryRunner, deps: PollDeps, signal: AbortSignal): Promise<string> {
  const { whyNone } = await checkVersion(query.bound, deps, signal);
  const lines = [whyNone ? `not skipped, since ${whyNone}` : "skipped while its sources' versions stay the same"];
  const copied = new Set<string>();
  if (deps.fast) {
    for (const [active, steps] of stepsByConnector((await query.start(signal)).plan.steps)) {
      const { text, mayCopy } = strategyOf(active, steps, deps);
      lines.push(`${active.name}: ${text}`);
      if (mayCopy) copied.add(active.name);
    }
  }
  if (copied.size > 0) {
    const { plan } = await planOverCopies(query, copied, async function* () {}, deps, signal);
    lines.push(`with checksums, ${resultLine(plan, copied, await findNondeterminism(query.bound, deps.binder))}`);
  }
  const warnings = query.bound.warnings ?? (await stabilize(query.bound, deps.binder, signal)).warnings;
  for (const warning of warnings)
    lines.push(warning === ENDLESS_RECURSION ? warning : `unchanged data may give a delta, since ${warning}`);
  return ["As a poll:", ...lines.map((line) => `  ${line}`)].join("\n");
}

function strategyOf(active: ActiveConnector, steps: readonly Step[], { copyBudget }: PollDeps): Strategy {
  const plain = (reason: string) => ({ text: `asked as above, since ${reason}`, mayCopy: false });
  const estimate = estimateCopies(active, steps);
  if (!estimate.ok) return plain(estimate.reason);
  const ranges = "only the key ranges whose checksums differ are fetched";
  const fetch = estimateFetch(steps);
  if (fetch && isWorthCopying(estimate, fetch, copyBudget.limit)) return { text: ranges, mayCopy: true };
  const threshold = `${estimate.minRows} rows`;
  if (fetch)
    return plain(fetch.rows < estimate.minRows ? `that is under ${threshold}` : "a copy would pass poll-copies-limit");
  return { text: `asked as above until that gives ${threshold} or more; then ${ranges}`, mayCopy: true };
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
