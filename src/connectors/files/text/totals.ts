import type { ReadOptions } from "../settings.js";
import { familyOfText, marksOf, numberIn } from "../typing/value-formats.js";
import { isBalance, type Layout, PLACEHOLDER, soleFamily } from "./layout.js";
import { cellOf, countLines, filledCells, filledIn, type Row } from "./records.js";

const TOTAL =
  "(?:grand |sub-? ?)?totals?|sum|(?:gesamt|zwischen|end)?summe|(?:ins)?gesamt(?:betrag)?|totale|(?:sub|eind)?totaal|totalt|totaux|" +
  "total g[ée]n[ée]ral|total geral|sous-total|gesamtergebnis|razem|celkem|toplam|yhteensä|итого|всего|" +
  "[合小総總总][計计]|합계";
/** A label that says nothing else: `Total`, `TOTAL (EUR):`. */
const TOTAL_LABEL = new RegExp(`^[-=* ]*(?:${TOTAL}) ?(?:\\(.*\\))?[-=*:： ]*$`, "iu");
/** A label that may also be a name: `North Total`, `Total Recall`. */
const VAGUE_LABEL = new RegExp(
  `^(?:${TOTAL}|summ?a)(?!\\p{L}).{0,30}$|^.{1,40} (?:${TOTAL}|summ?a|ergebnis):?$|^(?:all|overall)$`,
  "iu",
);
/** Amid the data, these may be a company or a category. */
const COMMON_WORD = /^(?:total|sum)$/i;
const STATISTIC_LABEL = /^(?:average|avg|mean|median|count|min(?:imum)?|max(?:imum)?):?$/i;

export const isText = (cell: string) =>
  cell !== "" && !PLACEHOLDER.test(cell) && !familyOfText(cell) && !numberIn(cell);

const isFigure = (cell: string) => numberIn(cell) !== undefined || /^\d+:\d\d(?::\d\d)?$/.test(cell);

/** The first cell that is text. Empty if the row has none. */
const labelOf = (row: Row) => row.cells.map((cell) => cell.trim()).find(isText) ?? "";
const isTotalWord = (cell: string) => TOTAL_LABEL.test(cell) || VAGUE_LABEL.test(cell);

/** Whether a row is one such label and then figures. */
function isLabelled(row: Row, label: RegExp): boolean {
  const [first = "", ...others] = filledCells(row);
  if (!label.test(first)) return false;
  return others.some(isFigure) && others.every((cell) => isFigure(cell) || PLACEHOLDER.test(cell));
}

export const isLabelledTotal = (row: Row) => isLabelled(row, TOTAL_LABEL);
export const isStatistic = (row: Row) => isLabelled(row, STATISTIC_LABEL);

/** Whether a row at a table's start or end is worth a pass of `findTotals`. `head` is the table's first rows. */
export function mayBeTotals(row: Row, head: readonly Row[]): boolean {
  if (!row.cells.some((cell) => numberIn(cell.trim())) && !isLabelledTotal(row)) return false;
  const label = labelOf(row);
  if (TOTAL_LABEL.test(label)) return true;
  // Beside a vaguer label or none, a date or a second text makes it a record. So does an id before the label.
  const cells = filledCells(row);
  const figures = label ? cells.slice(1) : cells;
  if (!figures.every((cell) => isFigure(cell) || PLACEHOLDER.test(cell))) return false;
  if (label) return VAGUE_LABEL.test(label);
  // With no label, it stands out only where the other rows have a first cell.
  return !cellOf(row, 0) && head.filter((other) => !cellOf(other, 0)).length <= 1;
}

/** The count of some rows, and the sums of their `figuresOf`. */
type Tally = Readonly<{ count: number; sums: readonly number[] }>;

type FiguredRow = Row & Readonly<{ figures: readonly number[] }>;

/** A row that may be totals. `above` covers the rows before it that cannot be. */
type Candidate = Readonly<{ row: FiguredRow; above: Tally }>;

/** Whether a row is to be taken for the totals of the rows that `tally` covers. */
type Rule = (row: FiguredRow, tally: Tally) => boolean;

export interface Totals {
  readonly rows: readonly Row[];
  /** A row that the figures prove to be neither totals nor data. */
  readonly ambiguous?: Row | undefined;
}

const NO_ROWS: Tally = { count: 0, sums: [] };
/** Bounds the search for a subtotal's rows, to the table's start and the latest groups. */
const MAX_STARTS = 32;

/**
 * The rows that sum others up, and the statistics that end the table. There are none unless one is among `edges`, the
 * lines at the table's ends. A label that may be a name counts only where the figures bear it out.
 */
export async function findTotals(
  batches: AsyncIterable<Iterable<Row>>,
  edges: ReadonlySet<number>,
  head: readonly Row[],
): Promise<Totals> {
  const candidates: Candidate[] = [];
  let others = NO_ROWS;
  let statistics: Row[] = [];
  for await (const rows of batches) {
    for (const row of rows) {
      const isCandidate =
        (edges.has(row.line) || row.cells.some((cell) => isTotalWord(cell.trim()))) && mayBeTotals(row, head);
      const figures = figuresOf(row);
      if (isCandidate) candidates.push({ row: { ...row, figures }, above: others });
      else others = add(others, tallyOf({ figures }));
      if (!isCandidate && isStatistic(row)) statistics.push(row);
      else statistics = [];
    }
  }
  const end = candidates.at(-1);
  const last = end && end.above.count + statistics.length === others.count ? end : undefined;
  const top = candidates[0] !== last && candidates[0]?.above.count === 0 ? candidates[0].row : undefined;
  const isCertain = (row: Row) =>
    row !== top && isLabelledTotal(row) && (row === last?.row || !COMMON_WORD.test(labelOf(row)));

  /** The totals by one rule, and the tally of the data. */
  function classify(rule: Rule) {
    const rows: Row[] = [];
    /** Where the rows that a subtotal covers may start. */
    const starts = [NO_ROWS];
    let kept = NO_ROWS;
    for (const { row, above } of candidates) {
      const data = add(above, kept);
      const isTotals = isCertain(row) || starts.findLast((start) => rule(row, add(data, start, -1)));
      if (isTotals) rows.push(row);
      else kept = add(kept, tallyOf(row));
      if (isTotals || (row === top && isLabelledTotal(row))) starts.push(add(above, kept));
      if (starts.length > MAX_STARTS) starts.splice(2, 1);
    }
    return { rows, starts, data: add(last?.above ?? others, kept) };
  }
  const strict = classify(sumsAll);
  const loose = classify((row, tally) => countSums(row, tally) > 0);

  if (last) {
    // A grand total tells which rows are data. Of the choices that it fits best, the first leaves out the fewest.
    const isPlain = isCertain(last.row);
    const fewest = classify((row, tally) => row === last.row && sumsAll(row, tally));
    const choices = [fewest, strict, ...(isPlain ? [loose] : [])].filter(({ rows }) => rows.includes(last.row));
    const scores = choices.map(({ data }) => (isPlain || sumsAll(last.row, data) ? countSums(last.row, data) : 0));
    const best = choices[scores.indexOf(Math.max(1, ...scores))];
    if (best) return { rows: [...best.rows, ...statistics] };
  }

  const isOnTop =
    top && isLabelledTotal(top) && strict.data.count > 2 && sumsAll(top, add(strict.data, tallyOf(top), -1));
  const rows = [...(isOnTop ? [top] : []), ...strict.rows];
  const hasEdge = (some: readonly Row[]) => some.some(({ line }) => edges.has(line));
  if (rows.length === 0 || !(hasEdge(rows) || hasEdge(loose.rows))) return { rows: [] };
  const hasLast = last && rows.includes(last.row);
  const isContradicted = hasLast && !strict.starts.some((start) => countSums(last.row, add(strict.data, start, -1)));
  const found = new Set(rows);
  const followsTotals = !hasLast && strict.rows.some(({ line }) => edges.has(line));
  const ambiguous =
    loose.rows.find((row) => !found.has(row)) ??
    (isContradicted ? rows.find((row) => !isCertain(row)) : followsTotals ? last?.row : undefined);
  return { rows: [...rows, ...(hasLast ? statistics : [])], ambiguous };
}

const tallyOf = ({ figures }: Pick<FiguredRow, "figures">): Tally => ({ count: 1, sums: figures });

function add(a: Tally, b: Tally, sign = 1): Tally {
  const longer = a.sums.length > b.sums.length ? a.sums : b.sums;
  return { count: a.count + sign * b.count, sums: longer.map((_, at) => (a.sums[at] || 0) + sign * (b.sums[at] || 0)) };
}

/** Each of a row's figures, and whether it is its column's sum, to half a cent. */
function compare({ cells, figures }: FiguredRow, { sums }: Tally) {
  return cells.flatMap((cell, at) => {
    const places = [2 * at, 2 * at + 1].filter((place) => !Number.isNaN(figures[place]));
    const isSum = places.some((place) => Math.abs((figures[place] ?? 0) - (sums[place] ?? 0)) < 0.005);
    return places.length > 0 ? [{ cell, isSum }] : [];
  });
}

/** How many of a row's figures are sums. A zero proves nothing. */
const countSums = (row: FiguredRow, tally: Tally) =>
  compare(row, tally).filter(({ cell, isSum }) => isSum && /[1-9]/.test(cell)).length;

/** Every figure is a sum, but for percentages, which may be rates. Only a plain label can be the sum of one row. */
const sumsAll: Rule = (row, tally) =>
  countSums(row, tally) > 0 &&
  (tally.count > 1 || isLabelledTotal(row)) &&
  compare(row, tally).every(({ cell, isSum }) => isSum || cell.includes("%"));

/** Two for each cell: its value with a decimal point, and with a decimal comma. NaN where it has none. */
function figuresOf(row: Row): number[] {
  return row.cells.flatMap((cell) => {
    if (/^\d+$/.test(cell)) return [Number(cell), Number(cell)];
    const number = numberIn(cell.trim()) ?? "";
    const marks = marksOf(number);
    const sign = /^[-−(]|-$/.test(number) ? -1 : 1;
    const digits = [number.replace(/[^\d.]/g, ""), number.replace(/[^\d,]/g, "").replace(",", ".")];
    return ([".", ","] as const).map((mark, at) => (marks.includes(mark) ? sign * Number(digits[at]) : Number.NaN));
  });
}

/** How many of a table's last rows are searched for notes and totals. */
export const TAIL_ROWS = 12;

/** The rows at the end of `tail` that look like notes beneath the table, such as `Exported on 1 March,,,`. */
export function findFooter(tail: readonly Row[], { names, head }: Layout, { footerRows }: ReadOptions): Row[] {
  const width = names.filter((name) => name !== "").length;
  if (footerRows !== undefined || width < 2) return [];
  const left = names.findIndex((name) => name !== "");
  const isSparseText = (row: Row) =>
    filledIn(row).length <= width / 2 &&
    isText(cellOf(row, left)) &&
    !mayBeTotals(row, head) &&
    // A short row is here only because "shortRows" keeps it.
    row.cells.length >= width;
  const isNote = (row: Row) => isSparseText(row) || (row.cells.length >= width && isBalance(row, head));
  const start = tail.findLastIndex((row) => !isNote(row)) + 1;
  const [before, last, first] = [tail[start - 2], tail[start - 1], tail[start]];
  if (!last || !first) return [];

  const isBelowGap = (row: Row, above: Row) => row.line > above.line + 1 + countLines(above.quoted ?? "");
  const data = head.slice(0, head.findLastIndex((row) => !isNote(row)) + 1).filter((row) => !isLabelledTotal(row));
  const standsApart = isBelowGap(first, last) && !(before && isBelowGap(last, before));
  // Two words are more often a name.
  const isProse = /:(?:\s|$)|\s\S+\s/.test(cellOf(first, left));
  const breaksColumn = data.length > 1 && soleFamily(data, left) !== undefined;
  const signs = [standsApart, isProse, breaksColumn];
  const isFooter = isLabelledTotal(last) || isBalance(first, head) || signs.filter(Boolean).length >= 2;
  return isFooter ? tail.slice(start) : [];
}

/** The first row and the last ones, as far as they may hold totals. */
export function suspectedTotals(tail: readonly Row[], { head }: Layout, { totalsRow }: ReadOptions): Row[] {
  if (totalsRow === "keep") return [];
  const isSummary = (row: Row) => mayBeTotals(row, head) || isStatistic(row);
  const ending = tail.slice(tail.findLastIndex((row) => !isSummary(row)) + 1);
  return [...head.slice(0, 1).filter(isLabelledTotal), ...ending.filter((row) => mayBeTotals(row, head))];
}
