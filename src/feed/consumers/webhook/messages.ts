import { createHash } from "node:crypto";
import { splitArray } from "../../../protocol/json.js";
import { objectKeys } from "../../../protocol/types.js";
import type { RowChange } from "../../../protocol/updates.js";
import type { Delta } from "../../delta.js";
import type { FeedInfo } from "../consumer.js";
import { changesOf, type ReadParts } from "./changes.js";
import type { WebhookMessage } from "./post.js";

/** A delta to post, with the feed that it belongs to. */
export interface WebhookDelta extends FeedInfo, Omit<Delta, "parts"> {
  /** The body's `type`, such as `trigger.delta`. */
  readonly type: string;
  readonly read: ReadParts;
}

type Lists = Record<"deleted" | "added" | "changes", string[]>;

const emptyLists = (): Lists => ({ deleted: [], added: [], changes: [] });

/**
 * A delta as bodies of at most `maxBytes`; a larger change goes alone. Both rows of an update are in one body. The same
 * delta always gives the same messages.
 */
export async function* messagesOf(delta: WebhookDelta, maxBytes: number): AsyncGenerator<WebhookMessage> {
  const textsOf = changeWriter(delta);
  const capacity = maxBytes - Buffer.byteLength(bodyOf(delta, Number.MAX_SAFE_INTEGER, false, emptyLists()));
  // A store that was restored from a backup numbers new deltas as old ones were. Their times tell them apart.
  const id = `msg_${delta.id}_${delta.seq}_${delta.time.getTime()}`;
  // Other settings split a delta at other rows. Under the old ids, a receiver would drop rows that it has not seen.
  // The same holds for any change to how this folder orders or splits rows: it has to change what is hashed here.
  const layout = createHash("sha256").update(`${maxBytes}:${delta.key}`).digest("hex").slice(0, 16);
  let [part, lists, bytes] = [1, emptyLists(), 0];
  for await (const changes of changesOf(delta.read, delta.key)) {
    for (const change of changes) {
      const texts = textsOf(change);
      const size = texts.reduce((sum, [, text]) => sum + Buffer.byteLength(text) + 1, 0);
      if (bytes > 0 && bytes + size > capacity) {
        yield { id: `${id}_${layout}_${part}`, body: bodyOf(delta, part, true, lists) };
        [part, lists, bytes] = [part + 1, emptyLists(), 0];
      }
      for (const [list, text] of texts) lists[list].push(text);
      bytes += size;
    }
  }
  yield { id: part === 1 ? id : `${id}_${layout}_${part}`, body: bodyOf(delta, part, false, lists) };
}

/** What a change adds to each list of a body. */
function changeWriter({ columns, key }: WebhookDelta) {
  const names = objectKeys(columns).map((name) => `${JSON.stringify(name)}:`);
  const objectOf = (row: string) => `{${splitArray(row).map((value, index) => names[index] + value)}}`;
  return (change: RowChange<string>) => {
    const before = change.before && objectOf(change.before);
    const after = change.after && objectOf(change.after);
    const texts: [list: keyof Lists, text: string][] = [];
    if (before) texts.push(["deleted", before]);
    if (after) texts.push(["added", after]);
    if (key.length > 0) {
      const rows = `${before ? `,"before":${before}` : ""}${after ? `,"after":${after}` : ""}`;
      texts.push(["changes", `{"op":"${change.op}"${rows}}`]);
    }
    return texts;
  };
}

function bodyOf({ type, time, name, seq, initial, key }: WebhookDelta, part: number, more: boolean, lists: Lists) {
  const header = JSON.stringify({ name, seq, initial, part, more }).slice(1, -1);
  const changes = key.length > 0 ? `,"changes":[${lists.changes}]` : "";
  const data = `{${header},"added":[${lists.added}],"deleted":[${lists.deleted}]${changes}}`;
  return `{"type":${JSON.stringify(type)},"timestamp":"${time.toISOString()}","data":${data}}`;
}
