import { is, lengthOf, phraseAt, wordOf } from "./items.js";
import { after, type Group, type Item, type Lexeme, type Source, type Span } from "./source.js";

/** A name with dots, whose last part may be a star. */
export type Path = Span & Readonly<{ kind: "path"; parts: readonly Lexeme[] }>;

/** A name and parentheses. Its place tells whether it is a function call or a name with a list of columns. */
export interface Call extends Span {
  readonly kind: "call";
  readonly name: Lexeme;
  readonly group: Group;
  readonly withinGroup?: Group | undefined;
  readonly filter?: Group | undefined;
  readonly over?: Item | undefined;
}

/** What can stand where a value, a table or an alias does. */
export type Term =
  | Path
  | Call
  | Group
  | (Span & Readonly<{ kind: "literal"; lexeme: Lexeme; type?: string }>)
  | (Span & Readonly<{ kind: "interval"; amount: readonly Item[]; unit: string }>);

const INTERVAL_UNIT = /^(microsecond|second|minute|hour|day|week|month|quarter|year)(_\w+)?$/;

/** The term that starts at `at`, and the index after it. */
export function readTerm(source: Source, items: readonly Item[], at: number): [Term, number] {
  const [first, second] = [items[at], items[at + 1]];
  if (!first) throw source.unexpected(after(items.at(-1) ?? { start: 0, end: 0 }));
  if (first.kind === "group") return [first, at + 1];
  const { start } = first;

  if (source.dialect === "mysql") {
    if (is(first, "date", "time", "timestamp") && second?.kind === "string") {
      return [{ kind: "literal", lexeme: second, type: first.value, start, end: second.end }, at + 2];
    }
    if (is(first, "interval")) return readInterval(source, items, at, first);
    if (first.kind === "string") return readAdjacentStrings(items, at, first);
  }
  if (is(first, "grouping") && is(second, "sets") && items[at + 2]?.kind === "group") {
    return readCall(source, items, at + 1, { ...first, value: "grouping sets" });
  }
  if (first.kind === "word" || first.kind === "name" || is(first, "*")) {
    return second?.kind === "group" && !is(first, "*")
      ? readCall(source, items, at, first)
      : readPath(source, items, at, first);
  }
  if (first.kind === "symbol") throw source.unexpected(first);
  return [{ kind: "literal", lexeme: first, start, end: first.end }, at + 1];
}

function readPath(source: Source, items: readonly Item[], at: number, first: Lexeme): [Term, number] {
  const parts = [first];
  let next = at + 1;
  for (let dot = items[next]; dot && is(dot, "."); dot = items[next]) {
    const part = items[next + 1] ?? dot;
    if (part.kind === "group" || !(part.kind === "word" || part.kind === "name" || is(part, "*")))
      throw source.unexpected(part);
    parts.push(part);
    next += 2;
  }
  return [{ kind: "path", parts, start: first.start, end: (parts.at(-1) ?? first).end }, next];
}

function readCall(source: Source, items: readonly Item[], at: number, name: Lexeme): [Term, number] {
  let next = at + 1;
  const groupAfter = (phrase: string) => {
    const group = items[next + lengthOf(phrase)];
    if (!phraseAt(items, next, [phrase]) || group?.kind !== "group") return undefined;
    next += lengthOf(phrase) + 1;
    return group;
  };
  const group = items[next++];
  if (group?.kind !== "group") throw source.unexpected(name);
  const withinGroup = groupAfter("within group");
  const filter = groupAfter("filter");
  const over = is(items[next], "over") ? items[next + 1] : undefined;
  if (over) next += 2;
  const { end } = items[next - 1] ?? group;
  return [{ kind: "call", name, group, withinGroup, filter, over, start: name.start, end }, next];
}

function readInterval(source: Source, items: readonly Item[], at: number, first: Lexeme): [Term, number] {
  for (let next = at + 2; next < items.length; next++) {
    const [item, previous] = [items[next], items[next - 1]];
    if (item && INTERVAL_UNIT.test(wordOf(item)) && previous?.kind !== "symbol") {
      const amount = items.slice(at + 1, next);
      return [{ kind: "interval", amount, unit: wordOf(item), start: first.start, end: item.end }, next + 1];
    }
  }
  throw source.refuse(first, "INTERVAL needs an amount and a unit, as in INTERVAL 3 DAY");
}

function readAdjacentStrings(items: readonly Item[], at: number, first: Lexeme): [Term, number] {
  let lexeme = first;
  let next = at + 1;
  for (let more = items[next]; more?.kind === "string"; more = items[++next]) {
    lexeme = { ...lexeme, value: lexeme.value + more.value, end: more.end };
  }
  return [{ kind: "literal", lexeme, start: lexeme.start, end: lexeme.end }, next];
}
