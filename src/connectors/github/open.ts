import { bearer } from "../http/auth.js";
import { HttpClient } from "../http/client.js";
import { type Json, textAt, valueAt } from "../http/json.js";
import { rowReader } from "../http/rows.js";
import { serviceAddress } from "../http/settings.js";
import type { Activation } from "../kit/define-connector.js";
import { defineTable, type TableDefinition } from "../kit/table.js";
import { Api, BY_CREATION, rateLimit, repoPath } from "./api.js";
import { issueColumns, pullRequestColumns, releaseColumns, repositoryColumns, workflowRunColumns } from "./columns.js";
import type { GithubSettings } from "./settings.js";

const HEADERS = { accept: "application/vnd.github+json", "x-github-api-version": "2022-11-28" };

export function openGithub({ config, onClose }: Activation<GithubSettings>): readonly TableDefinition[] {
  const authenticator = config.token ? bearer(config.token, "token") : undefined;
  const baseUrl = serviceAddress(config.baseUrl, "baseUrl");
  const http = new HttpClient({ baseUrl, limits: config, headers: HEADERS, authenticator, rateLimit });
  onClose(() => http.close());
  const api = new Api(http, { signedIn: !!authenticator, missingIsEmpty: config.notFound === "empty" });
  return [repositories, issues, pullRequests, releases, workflowRuns].map((table) => table(api));
}

const REQUIRED = { required: true } as const;
/** Users have seen the list of releases cut off at each of these. */
const RELEASE_CAPS = [1000, 10_000];
/** The list of runs ends here, and its `total_count` is reported to stop here too. */
const RUN_CAP = 40_000;
const FEWER_RUNS = " (ask for recent ones, with a lower bound of created_at)";

/** GitHub gives open ones unless it is told otherwise, and reads `all` as every state. */
function stateParameter(state: string | undefined): string | undefined {
  if (state === undefined) return "all";
  return state === "open" || state === "closed" ? state : undefined;
}

/** A whole second that is before `time`, whether or not GitHub counts the bound itself. */
function sinceParameter(time: string | undefined): string | undefined {
  if (time === undefined || time < "1971" || time >= "2099") return undefined;
  return new Date(Date.parse(time) - 1000).toISOString().replace(/\.\d+/, "");
}

function repositories(api: Api): TableDefinition {
  return defineTable({
    name: "repositories",
    aliases: ["repos"],
    description: "The repositories of one user or organization.",
    columns: repositoryColumns,
    filters: { owner: REQUIRED },
    primaryKey: ["owner", "id"],
    rows({ where, columns, limit, signal }) {
      const row = rowReader(repositoryColumns, ["id", ...columns.filter((name) => name !== "owner")]);
      return api.repositoriesOf(where.owner, { row, limit }, signal);
    },
  });
}

function issues(api: Api): TableDefinition {
  return defineTable({
    name: "issues",
    description: "The open and closed issues of one repository, without its pull requests.",
    columns: issueColumns,
    filters: { repo: REQUIRED, state: { "=": "exact" }, updated_at: { ">=": "inexact" } },
    primaryKey: ["repo", "id"],
    rows({ where, columns, limit, signal }) {
      const path = `${repoPath(where.repo)}/issues`;
      const query = {
        ...BY_CREATION,
        state: stateParameter(where.state),
        since: sinceParameter(where.updated_at[">="]),
      };
      const read = rowReader(issueColumns, columns);
      const row = (item: Json) => (valueAt(item, ["pull_request"]) ? undefined : read(item));
      return query.state ? api.list({ path, query, row, limit, movement: "shift" }, signal) : [];
    },
  });
}

function pullRequests(api: Api): TableDefinition {
  return defineTable({
    name: "pull_requests",
    aliases: ["pulls"],
    description: "The open and closed pull requests of one repository.",
    columns: pullRequestColumns,
    filters: { repo: REQUIRED, state: { "=": "exact" }, base_ref: { "=": "inexact" } },
    primaryKey: ["repo", "id"],
    rows({ where, columns, limit, signal }) {
      const path = `${repoPath(where.repo)}/pulls`;
      const query = { ...BY_CREATION, state: stateParameter(where.state), base: where.base_ref };
      const row = rowReader(pullRequestColumns, columns);
      return query.state ? api.list({ path, query, row, limit, movement: "shift" }, signal) : [];
    },
  });
}

function releases(api: Api): TableDefinition {
  return defineTable({
    name: "releases",
    description: "The releases of one repository.",
    columns: releaseColumns,
    filters: { repo: REQUIRED },
    primaryKey: ["repo", "id"],
    rows({ where, columns, limit, signal }) {
      const capped = (items: number) => RELEASE_CAPS.includes(items);
      const row = rowReader(releaseColumns, columns);
      return api.list({ path: `${repoPath(where.repo)}/releases`, row, limit, capped }, signal);
    },
  });
}

/** GitHub's own filters of runs are searches that end after 1,000 results, so none is sent. */
function workflowRuns(api: Api): TableDefinition {
  return defineTable({
    name: "workflow_runs",
    description: "The GitHub Actions runs of one repository.",
    columns: workflowRunColumns,
    filters: { repo: REQUIRED, created_at: { ">=": "inexact" } },
    primaryKey: ["repo", "id"],
    rows({ where, columns, limit, signal }) {
      const from = Date.parse(where.created_at[">="] ?? "");
      const isOlder = (run: Json) => Date.parse(textAt(run, "created_at") ?? "") < from;
      return api.list(
        {
          path: `${repoPath(where.repo)}/actions/runs`,
          query: { exclude_pull_requests: "true" },
          member: "workflow_runs",
          row: rowReader(workflowRunColumns, columns),
          limit,
          movement: "shift",
          capped: (items) => items === RUN_CAP,
          capAdvice: FEWER_RUNS,
          checkTotal(total) {
            if (total !== RUN_CAP || limit !== undefined || !Number.isNaN(from)) return;
            throw new Error(`GitHub lists only the newest ${RUN_CAP} runs of ${where.repo}${FEWER_RUNS}`);
          },
          // The newest come first. A whole page of older ones allows for runs that are slightly out of order.
          enough: ({ items }) => items.length > 0 && items.every(isOlder),
        },
        signal,
      );
    },
  });
}
