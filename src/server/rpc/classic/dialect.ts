import type { Session } from "../../session.js";
import { commonMethods } from "../common-methods.js";
import type { Dialect, Link } from "../dialect.js";
import { subscriptionMethods } from "../subscription-methods.js";
import { keepFractions } from "./inputs.js";
import { Peer } from "./peer.js";
import { pollMethods } from "./polls.js";
import { classicBatch, queryMethods } from "./queries.js";
import { withSingleFloats } from "./sql.js";
import { classicSubscriptions } from "./subscriptions.js";
import { classicType } from "./types.js";

/** The dialect of Triggerware's Java, Node, Python and .NET clients. Nothing outside this folder knows their quirks. */
export function classicDialect(session: Session, link: Link): Dialect {
  const peer = new Peer(link);
  // Python never closes anything.
  session.resultSets.evicts = session.preparedQueries.evicts = true;
  session.respellSql = withSingleFloats;
  const common = commonMethods(session, {
    typeName: classicType,
    batchOf: (rows) => classicBatch(rows, session, peer),
    send: (message) => peer.send(message),
  });
  return {
    methods: {
      ...common,
      ...queryMethods(session, peer),
      ...pollMethods(session, peer, link),
      ...subscriptionMethods(session, classicSubscriptions(peer, link)),
      "set-global-default"(params, call) {
        peer.java = true;
        return common["set-global-default"](params, call);
      },
    },
    repliesInBatches: false,
    receive(message, text) {
      peer.writer.heardRequest();
      keepFractions(message, text);
    },
    send(messages) {
      for (const message of [messages].flat()) peer.send(message);
    },
    end: () => peer.writer.flush(),
  };
}
