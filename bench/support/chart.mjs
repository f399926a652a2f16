// Draws a page's table of ratios as an SVG file beside it.
//
//   node bench/support/chart.mjs [PAGE.md]     Default: docs/internals/performance.md, which gives docs/internals/performance.svg
//
// The table is the first with the columns below. A row with no ratio is left out, and its targets may be empty.
import { readFileSync, writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";

const COLUMNS = { work: "Work", ratio: "Ratio", least: "At least", aim: "Aim" };
const COLORS = { met: "#0969da", missed: "#bc4c00", text: "#1f2328", faint: "#59636e", grid: "#d1d9e0" };
const [WIDTH, MARGIN, TOP, ROW, BAR, FOOT] = [760, 28, 62, 46, 14, 34];

function readRows(markdown) {
  const cellsOf = (line) =>
    line
      .split(/(?<!\\)\|/)
      .slice(1, -1)
      .map((cell) => cell.replaceAll("`", "").replaceAll("\\|", "|").trim());
  const tables = (markdown.match(/(^\|.*\n?)+/gm) ?? []).map((table) => table.trim().split("\n").map(cellsOf));
  const titles = Object.values(COLUMNS);
  const [head, , ...body] = tables.find(([first]) => titles.every((title) => first.includes(title))) ?? [];
  if (!head) throw new Error(`it has no table with the columns ${titles.join(", ")}`);

  const rows = body.flatMap((cells) => {
    const [work, ...figures] = titles.map((title) => cells[head.indexOf(title)] ?? "");
    if (figures[0] === "") return [];
    const [ratio, least, aim] = figures.map((text) => {
      const value = Number(text.replace(/,|x$/g, ""));
      if (text !== "" && !(value > 0 && Number.isFinite(value))) throw new Error(`"${text}" in "${work}" is no ratio`);
      return text === "" ? undefined : value;
    });
    return [{ work, ratio, least, aim }];
  });
  if (rows.length === 0) throw new Error("its table has no ratios");
  return rows;
}

const times = (ratio) => `${ratio.toLocaleString("en-US")}x`;
const escaped = (text) => text.replace(/[&<>]/g, (char) => `&#${char.charCodeAt(0)};`);

function element(name, attributes, text) {
  const spelled = Object.entries(attributes).map(
    ([key, value]) => ` ${key}="${typeof value === "number" ? Number(value.toFixed(1)) : value}"`,
  );
  return `<${name}${spelled.join("")}${text === undefined ? "/>" : `>${escaped(text)}</${name}>`}`;
}

const leastMark = (x, y) => element("rect", { x: x - 1, y: y - 10, width: 2, height: 20, fill: COLORS.text });
const aimMark = (x, y) => element("circle", { cx: x, cy: y, r: 4.5, fill: "#fff", stroke: COLORS.text });

function draw(rows) {
  const powers = rows.flatMap(({ ratio, least = 1, aim = 1 }) => [ratio, least, aim].map(Math.log10));
  const [low, high] = [Math.floor(Math.min(0, ...powers)), Math.ceil(Math.max(1, ...powers))];
  const xOf = (ratio) => MARGIN + ((Math.log10(ratio) - low) / (high - low)) * (WIDTH - 2 * MARGIN);
  const bottom = TOP + rows.length * ROW;

  const grid = Array.from({ length: high - low + 1 }, (_, at) => 10 ** (low + at)).flatMap((ratio) => [
    element("line", { x1: xOf(ratio), x2: xOf(ratio), y1: TOP - 6, y2: bottom, stroke: COLORS.grid }),
    element("text", { x: xOf(ratio), y: bottom + 18, "text-anchor": "middle", fill: COLORS.faint }, times(ratio)),
  ]);
  const bars = rows.flatMap(({ work, ratio, least, aim }, at) => {
    const [y, missed] = [TOP + at * ROW + 28, ratio < least];
    const [start, end] = [xOf(Math.min(1, ratio)), xOf(Math.max(1, ratio))];
    const fill = missed ? COLORS.missed : COLORS.met;
    return [
      element("text", { x: MARGIN + 6, y: y - 15 }, `${work}: ${times(ratio)}${missed ? " (missed)" : ""}`),
      element("rect", { x: start, y: y - BAR / 2, width: Math.max(1, end - start), height: BAR, fill }),
      ...(least ? [leastMark(xOf(least), y)] : []),
      ...(aim ? [aimMark(xOf(aim), y)] : []),
    ];
  });
  const title = "Times as fast as the peer, on a log scale";
  const height = bottom + FOOT;
  const parts = [
    element("title", {}, title),
    // On its own background, so that it can be read on a dark page.
    element("rect", { width: WIDTH, height, rx: 6, fill: "#fff" }),
    element("text", { x: MARGIN, y: 32, "font-size": 15, "font-weight": "bold" }, title),
    leastMark(WIDTH - 170, 27),
    element("text", { x: WIDTH - 160, y: 32 }, "at least"),
    aimMark(WIDTH - 75, 27),
    element("text", { x: WIDTH - 63, y: 32 }, "aim"),
    ...grid,
    ...bars,
  ];
  const frame = `width="${WIDTH}" height="${height}" viewBox="0 0 ${WIDTH} ${height}"`;
  const style = `font-family="Helvetica, Arial, sans-serif" font-size="13" fill="${COLORS.text}"`;
  return `<svg xmlns="http://www.w3.org/2000/svg" role="img" ${frame} ${style}>\n  ${parts.join("\n  ")}\n</svg>\n`;
}

const page = process.argv[2] ?? fileURLToPath(new URL("../../docs/internals/performance.md", import.meta.url));
try {
  writeFileSync(`${page.replace(/\.md$/, "")}.svg`, draw(readRows(readFileSync(page, "utf8"))));
} catch (error) {
  console.error(`Cannot draw ${page}: ${error.message}`);
  process.exitCode = 1;
}
