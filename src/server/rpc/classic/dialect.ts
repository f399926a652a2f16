import { EditedText } from "../../../sql/edits.js";
import { unsizedTypeNames } from "../../../sql/postgres/type-names.js";
import { checkTokenCount } from "../../../sql/size.js";
import { isKeyword, tokenize } from "../../../sql/tokens.js";
import { commonMethods } from "../common-methods.js";
import { type Dialect, type Link, QueryDefaults } from "../dialect.js";
import { subscriptionMethods } from "../subscription-methods.js";
import { keepFractions } from "./inputs.js";
import { Peer } from "./peer.js";
import { pollMethods } from "./polls.js";
import { classicBatch, queryMethods } from "./queries.js";
import { classicSubscriptions } from "./subscriptions.js";
import { classicType } from "./types.js";

/** The dialect of Triggerware's Java, Node, Python and .NET clients. Nothing outside this folder knows their quirks. */
export function classicDialect(link: Link): Dialect {
  const peer = new Peer(link);
  const { queries } = link.service;
  const defaults = new QueryDefaults(withSingleFloats);
  // Python never closes anything.
  queries.results.evicts = queries.prepared.evicts = true;
  const common = commonMethods(link, defaults, {
    typeName: classicType,
    batchOf: (rows) => classicBatch(rows, queries, peer),
    send: (message) => peer.send(message),
  });
  return {
    methods: {
      ...common,
      ...queryMethods(queries, defaults, peer),
      ...pollMethods(link, defaults, peer),
      ...subscriptionMethods(link, defaults, classicSubscriptions(peer, link)),
      "set-global-default"(params, context) {
        peer.java = true;
        return common["set-global-default"](params, context);
      },
    },
    repliesInBatches: false,
    receive(message, text) {
      peer.onRequest();
      keepFractions(message, text);
    },
    send(messages) {
      for (const message of [messages].flat()) peer.send(message);
    },
    end: () => peer.flush(),
  };
}

/** FLOAT has single precision in Triggerware's SQL, and double in PostgreSQL's. The text keeps its length. */
function withSingleFloats(text: string): string {
  if (!/\bfloat\b/i.test(text)) return text;
  const tokens = tokenize(text, (count, position) => checkTokenCount(count, text, position));
  const floats = unsizedTypeNames(tokens).filter((token) => isKeyword(token, "float"));
  const edits = floats.map((token) => ({ ...token, text: "REAL " }));
  return new EditedText(text, edits).text;
}
