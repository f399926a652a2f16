import type { Group, Item, Lexeme, Source } from "./source.js";

/** Folds each pair of parentheses, with what it holds, into one item. */
export function nest(source: Source, lexemes: readonly Lexeme[], maxDepth: number): Item[] {
  const outer: { open: Lexeme; items: Item[] }[] = [];
  let items: Item[] = [];
  for (const lexeme of lexemes) {
    if (is(lexeme, "(")) {
      if (outer.push({ open: lexeme, items }) > maxDepth)
        throw source.refuse(lexeme, `the query is nested too deeply, more than ${maxDepth} (max-sql-depth)`);
      items = [];
    } else if (is(lexeme, ")")) {
      const parent = outer.pop();
      if (!parent) throw source.unexpected(lexeme);
      parent.items.push({ kind: "group", items, start: parent.open.start, end: lexeme.end });
      items = parent.items;
    } else items.push(lexeme);
  }
  if (outer[0]) throw source.refuse(outer[0].open, "this parenthesis is never closed");
  return items;
}

/** A bare word or a symbol, in lower case. Anything else is the empty string. */
export function wordOf(item: Item | undefined): string {
  return item?.kind === "word" || item?.kind === "symbol" ? item.value.toLowerCase() : "";
}

export function is(item: Item | undefined, ...words: string[]): boolean {
  return words.includes(wordOf(item));
}

/** The first of `phrases` that is written at `at`. */
export function phraseAt(items: readonly Item[], at: number, phrases: readonly string[]): string | undefined {
  const first = wordOf(items[at]);
  return phrases.find(
    (phrase) => phrase.startsWith(first) && phrase.split(" ").every((word, offset) => is(items[at + offset], word)),
  );
}

export function lengthOf(phrase: string): number {
  return phrase.split(" ").length;
}

/** What comes before the first `phrase`, and what follows it if it is there. */
export function cut(items: readonly Item[], phrase: string): [readonly Item[], (readonly Item[])?] {
  const at = items.findIndex((_, index) => phraseAt(items, index, [phrase]));
  return at < 0 ? [items] : [items.slice(0, at), items.slice(at + lengthOf(phrase))];
}

/** No items give no parts. */
export function splitAtCommas(items: readonly Item[]): Item[][] {
  const parts: Item[][] = items.length > 0 ? [[]] : [];
  for (const item of items) {
    if (is(item, ",")) parts.push([]);
    else parts.at(-1)?.push(item);
  }
  return parts;
}

export function holdsQuery({ items: [first, second] }: Group): boolean {
  if (first?.kind !== "group") return is(first, "select", "with", "values");
  return second ? is(second, "union", "intersect", "except", "order", "limit") : holdsQuery(first);
}
