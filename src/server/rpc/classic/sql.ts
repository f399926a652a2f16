import { EditedText } from "../../../sql/edits.js";
import { unsizedTypeNames } from "../../../sql/postgres/type-names.js";
import { checkTokenCount } from "../../../sql/size.js";
import { isKeyword, tokenize } from "../../../sql/tokens.js";

/** FLOAT has single precision in Triggerware's SQL, and double in PostgreSQL's. The text keeps its length. */
export function withSingleFloats(text: string): string {
  if (!/\bfloat\b/i.test(text)) return text;
  const tokens = tokenize(text, (count, position) => checkTokenCount(count, text, position));
  const floats = unsizedTypeNames(tokens).filter((token) => isKeyword(token, "float"));
  const edits = floats.map((token) => ({ ...token, text: "REAL " }));
  return new EditedText(text, edits).text;
}
