import { messageOf } from "../../../protocol/errors.js";
import { RawJson, rawArray, writeJson } from "../../../protocol/messages.js";
import type { Link } from "../dialect.js";
import type { SubscriptionEncoding } from "../subscription-methods.js";
import type { Peer } from "./peer.js";
import { HOLD_MS } from "./polls.js";
import { classicRows } from "./rows.js";
import { signatureOf } from "./types.js";

export function classicSubscriptions(peer: Peer, link: Link): SubscriptionEncoding {
  return {
    headingOf: (columns) => ({ signature: signatureOf(columns) }),
    hold: (release) => peer.afterWritten(() => setTimeout(release, HOLD_MS).unref()),
    row(method, update, { label, rows, columns }) {
      const tuple = new RawJson(classicRows(rows, columns, peer.java).text.slice(1, -1));
      peer.send({ method, params: { "update#": update, label, tuple } });
    },
    combined(method, update, matches) {
      const written = matches.map(({ label, rows, columns }) =>
        writeJson({ label, tuples: classicRows(rows, columns, peer.java) }),
      );
      const params = { "update#": update, matches: rawArray(written) };
      // .NET binds its handler's one argument by this name.
      peer.send({ method, params: peer.java ? params : { ...params, notification: params } });
    },
    // These clients take every notification for a row, so only the end of the connection can tell them of an end.
    failed({ label }, error, closed) {
      if (closed) link.hangUp(error);
      else link.log.warn({ label }, `a subscription has failed: ${messageOf(error)}`);
    },
  };
}
