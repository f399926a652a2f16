import { isAscii, isUtf8 } from "node:buffer";
import { createReadStream } from "node:fs";
import { open, writeFile } from "node:fs/promises";
import iconv from "iconv-lite";
import { excerpt, type Input, UnreadableFile } from "../file-table.js";
import { countLines, MAX_RECORD_LENGTH } from "./records.js";

const CHUNK_BYTES = 1 << 20;

const MARKS = [
  ["efbbbf", "utf-8"],
  ["fffe0000", "utf-32le"],
  ["0000feff", "utf-32be"],
  ["fffe", "utf-16le"],
  ["feff", "utf-16be"],
] as const;

const BINARY_STARTS = [
  ["504b0304", "a workbook or a ZIP archive"],
  ["d0cf11e0", "an Excel workbook"],
  ["1f8b", "compressed with gzip"],
] as const;

// What windows-1252 may be taken to mean. Its neighbours (1250, 1254) agree on the first group. The others are letters
// that differ there, in positions where only the Western letter occurs: Czech č and ř come before vowels, Polish ń never.
const CONSONANT = "[b-df-hj-np-tv-xzç]";
const WESTERN = new RegExp(
  [
    "[áâäçéëíîóôöúüß€‘’“”„–—…•°§©®™«»µ±×·\u00a0àå]",
    "£(?![a-z])",
    "(?<=[aeiouí])ñ(?=[aeiouáéíó])|ã(?=[oe])|õ(?=e)|(?<=[ao])ï|ê(?=[tmns])",
    `è(?=s\\b|${CONSONANT}{1,2}e)|(?<=${CONSONANT})[øæ](?=${CONSONANT})`,
  ].join("|"),
  "gi",
);
/** Cyrillic, Greek and Asian text has runs of high bytes, which Western text has not. */
const FOREIGN_RUN = /[À-ÿ]{4}|(?<![a-zÀ-ÿ])[À-ÿ]{2,3}(?![a-zÀ-ÿ])/i;
/** How UTF-8 looks in windows-1252. */
const MISREAD_UTF8 = /[ÂÃ][\u00a0-¿]|â€/;

type Utf8File = Readonly<{ path: string; ascii: boolean }>;

/** The file in UTF-8 with no byte-order mark: itself if it is that already, or else a copy. */
export async function toUtf8({ path, options, scratchFile }: Input, signal: AbortSignal): Promise<Utf8File> {
  const start = (await bytesAt(path, 0, 4)).toString("hex");
  const [, binary] = BINARY_STARTS.find(([magic]) => start.startsWith(magic)) ?? [];
  if (binary) throw new UnreadableFile(`it is ${binary}, not the text that its name promises`);
  const [, marked] = MARKS.find(([mark]) => start.startsWith(mark)) ?? [];
  const unmarked16 = /^(?!00)..00(?!00)..00/.test(start)
    ? "utf-16le"
    : /^00(?!00)..00(?!00)/.test(start)
      ? "utf-16be"
      : undefined;
  const known = marked ?? options.encoding ?? unmarked16;
  const claimsUtf8 = known === undefined || /^utf-?8$/i.test(known);

  const { valid, ascii } = claimsUtf8 ? await checkUtf8(path, signal) : { valid: false, ascii: false };
  if (valid && !marked) return { path, ascii };
  const copy = scratchFile();
  const text = valid ? createReadStream(path, { start: 3, signal }) : decoded(path, known, signal);
  await writeFile(copy, text, { signal });
  return { path: copy, ascii: false };
}

export async function bytesAt(path: string, position: number, length: number): Promise<Buffer> {
  const file = await open(path);
  try {
    const { buffer, bytesRead } = await file.read(Buffer.allocUnsafe(length), 0, length, position);
    return buffer.subarray(0, bytesRead);
  } finally {
    await file.close();
  }
}

/** The bytes of a file, in pieces that end where a line does, or the file. No CRLF is cut in two. */
export async function* wholeLines(path: string, signal: AbortSignal): AsyncGenerator<Buffer> {
  let rest: Buffer[] = [];
  for await (const chunk of createReadStream(path, { highWaterMark: CHUNK_BYTES, signal }) as AsyncIterable<Buffer>) {
    const end = chunk.lastIndexOf("\n") + 1 || chunk.subarray(0, -1).lastIndexOf("\r") + 1;
    if (end > 0) {
      yield Buffer.concat([...rest, chunk.subarray(0, end)]);
      rest = [];
    }
    rest.push(chunk.subarray(end));
    if (rest.length * CHUNK_BYTES > MAX_RECORD_LENGTH) throw new UnreadableFile("it has a line of more than 64 MB");
  }
  yield Buffer.concat(rest);
}

/** The text of a UTF-8 file, in pieces that end anywhere. */
export function textOf(path: string, signal: AbortSignal): AsyncIterable<string> {
  return createReadStream(path, { encoding: "utf8", highWaterMark: 1 << 18, signal });
}

async function checkUtf8(path: string, signal: AbortSignal): Promise<{ valid: boolean; ascii: boolean }> {
  let ascii = true;
  let rest: Buffer = Buffer.alloc(0);
  for await (const chunk of createReadStream(path, { highWaterMark: CHUNK_BYTES, signal }) as AsyncIterable<Buffer>) {
    if (rest.length === 0 && isAscii(chunk)) continue;
    ascii = false;
    const bytes = Buffer.concat([rest, chunk]);
    // The last character may go on in the next chunk.
    let end = bytes.length - 1;
    while (end > 0 && end > bytes.length - 4 && ((bytes[end] ?? 0) & 0xc0) === 0x80) end--;
    if (!isUtf8(bytes.subarray(0, end))) return { valid: false, ascii };
    rest = bytes.subarray(end);
  }
  return { valid: isUtf8(rest), ascii };
}

/** With no `encoding`, the text has to be recognisably Western. */
async function* decoded(path: string, encoding: string | undefined, signal: AbortSignal): AsyncGenerator<string> {
  const decoder = iconv.getDecoder((encoding ?? "windows-1252") as iconv.Encoding);
  const unitBytes = /^utf-?16/i.test(encoding ?? "") ? 2 : 1;
  let line = 1;
  let bytes = 0;
  const checked = (text: string) => {
    const at = encoding === undefined ? firstDoubtful(text) : unitBytes === 2 ? -1 : text.indexOf("\ufffd");
    if (at >= 0) {
      const near = excerpt(
        /[^\r\n]*$/.exec(text.slice(Math.max(0, at - 20), at))?.[0] + (/^.{0,20}/.exec(text.slice(at))?.[0] ?? ""),
      );
      const message = encoding
        ? `the text near ${near} is not valid ${encoding}; check "encoding"`
        : MISREAD_UTF8.test(text)
          ? `the text near ${near} is UTF-8, but other bytes of the file are not; save all of it in one encoding`
          : `the text near ${near} is not UTF-8, and its code page cannot be told; set "encoding", for example to windows-1252, windows-1250, windows-1251, gbk or shift_jis`;
      throw new UnreadableFile(message, `line ${line + countLines(text.slice(0, at))}`);
    }
    line += countLines(text);
    return text;
  };
  const chunks: AsyncIterable<Buffer> = encoding ? createReadStream(path, { signal }) : wholeLines(path, signal);
  for await (const chunk of chunks) {
    bytes += chunk.length;
    yield checked(decoder.write(chunk));
  }
  if (bytes % unitBytes !== 0) throw new UnreadableFile("the file ends in the middle of a character");
  yield checked(decoder.end() ?? "");
}

function firstDoubtful(text: string): number {
  const mixed = text.search(MISREAD_UTF8);
  if (mixed >= 0) return mixed;
  const letter = text.replace(WESTERN, "a").search(/\P{ASCII}/u);
  return letter >= 0 ? letter : text.search(FOREIGN_RUN);
}
