import { nameParts } from "../../../live/names.js";
import { CachedResult } from "../../../live/replicas/cache/cached-result.js";
import type { Rows, Session } from "../../session.js";
import type { Method } from "../dialect.js";
import * as p from "../params.js";
import type { LiveSpelling } from "./live.js";

const CACHED_QUERY = { ...p.QUERY, inputs: p.inputs.optional(), ...p.PARAMETER_TYPES, ...p.DIALECT };

interface CacheSpelling extends Pick<LiveSpelling, "headingOf"> {
  firstBatch(rows: Rows): object;
}

/** The methods of cached tables. Their writes are reported with `apply-changes`. */
export function cacheMethods(session: Session, { headingOf, firstBatch }: CacheSpelling): Record<string, Method> {
  const { live, cachedQueries } = session;
  return {
    "create-cached-query": p.method(CACHED_QUERY, (params, call) =>
      session.run(call, async (signal) => {
        const options = { use: "watched", parameterTypes: params["parameter-types"] } as const;
        const query = session.queryOf(params);
        const statement = await live.engine.prepare(query, options, signal);
        const bound = await statement.bind(params.inputs ?? [], signal);
        const result = await CachedResult.create(query, bound, live, signal);
        return {
          handle: cachedQueries.add(() => result),
          ...headingOf(bound.columns),
          incremental: result.incremental,
        };
      }),
    ),
    "read-cached-query": p.method({ handle: p.handle, ...p.BATCH }, async (params, call) =>
      firstBatch(await session.readCached(cachedQueries.get(params.handle), params, call)),
    ),
    "close-cached-query": p.method({ handle: p.anything }, ({ handle }) => cachedQueries.close(handle)),
    "list-cached-tables": () => live.cache.list(),
    "refresh-cache": p.method({ name: p.text.optional() }, ({ name }, call) =>
      session.run(call, (signal) => live.cache.refresh(name === undefined ? undefined : nameParts(name), signal)),
    ),
  };
}
