// Cuts the rows of one call into parts that each fit a message. The server joins them into one transaction.

/** In characters. Escaped and encoded, a part stays well under the default limit of a message. */
export const PART_LENGTH = 1 << 20;

/** A part is one member of the parameters of `insert`, as JSON text. */
export function rowParts(rows: readonly string[]): string[] {
  const parts: string[] = [];
  let start = 0;
  let length = 0;
  for (const [at, row] of rows.entries()) {
    if (length > 0 && length + row.length > PART_LENGTH) {
      parts.push(`"rows":[${rows.slice(start, at)}]`);
      [start, length] = [at, 0];
    }
    length += row.length + 1;
  }
  return [...parts, `"rows":[${rows.slice(start)}]`];
}

export function textParts(format: "json" | "csv", text: string): string[] {
  const pieces = text.length <= PART_LENGTH ? [text] : format === "csv" ? csvPieces(text) : jsonPieces(text);
  return pieces.map((piece) => `"${format}":${JSON.stringify(piece)}`);
}

/** Each piece starts with the header. */
function csvPieces(given: string): string[] {
  const text = given.replace(/^\uFEFF?[\r\n]*/, "");
  const ends = recordEnds(text);
  const header = text.slice(0, ends.next().value ?? text.length);
  return cut(text, header.length, ends, 0).map((piece) => header + piece);
}

function* recordEnds(text: string): Generator<number, undefined> {
  let state: "start" | "plain" | "quoted" = "start";
  for (let at = 0; at < text.length; at++) {
    const char = text[at];
    // A quote straight after a closing one opens the field again.
    if (state === "quoted") state = char === '"' ? "start" : "quoted";
    else if (char === '"' && state === "start") state = "quoted";
    else if (char === "\n" || (char === "\r" && text[at + 1] !== "\n")) {
      state = "start";
      yield at + 1;
    } else state = char === "," ? "start" : "plain";
  }
}

/** One array is cut between its elements, and JSON Lines between lines. */
function jsonPieces(given: string): string[] {
  const text = given.trim();
  const isLines = !separators(text, "\n", 0).next().done;
  // A piece of one line that is an array would be read as a list of rows.
  if (isLines) return text.startsWith("[") ? [text] : cut(text, 0, separators(text, "\n", 0), 1);
  if (!text.startsWith("[") || !text.endsWith("]")) return [text];
  return cut(text.slice(0, -1), 1, separators(text, ",", 1), 1).map((piece) => `[${piece}]`);
}

function* separators(text: string, separator: string, wantedDepth: number): Generator<number, undefined> {
  let depth = 0;
  for (let at = 0; at < text.length; at++) {
    const char = text[at];
    if (char === '"') {
      for (at++; at < text.length && text[at] !== '"'; at++) if (text[at] === "\\") at++;
    } else if (char === "[" || char === "{") depth++;
    else if (char === "]" || char === "}") depth--;
    else if (char === separator && depth === wantedDepth) yield at;
  }
}

/** Cuts at some of `places`, leaving out `gap` characters there. */
function cut(text: string, from: number, places: Iterable<number>, gap: number): string[] {
  const pieces: string[] = [];
  let start = from;
  for (const place of places) {
    if (place - start < PART_LENGTH) continue;
    pieces.push(text.slice(start, place));
    start = place + gap;
  }
  return [...pieces, text.slice(start)];
}
