import { unescape as percentDecode } from "node:querystring";

const MASK = "***";
/** A shorter secret is masked only where it stands alone, or it would be masked inside ordinary words. */
const MIN_EMBEDDED_LENGTH = 6;
/** A longer secret is matched piece by piece, which bounds the size of a pattern. */
const PIECE = 128;

/** Whether a variable, member or query parameter of this name is likely to hold a secret. */
export function isSecretName(name: string): boolean {
  return /pass|pwd|secret|token(?!_?ur[li])|credential|authorization|cookie|signature|key$/i.test(name);
}

/** The password and the secret query parameters of a URL, even of one whose password breaks its syntax. */
export function secretsInUrl(text: string): string[] {
  const start = text.indexOf("://");
  if (start < 0) return [];
  const rest = text.slice(start + 3);
  const passwords = [/^[^:/]*:(.*)@/s.exec(rest)?.[1], /^[^:/]*:([^/?#]*)@/s.exec(rest)?.[1]];
  // Only "&" ends a value for certain. To some readers ";", "?" or "#" does too.
  const parameters = rest.split("&").flatMap((part) =>
    [...part.matchAll(/(?:^|[?;])([^=?;]*)=/g)]
      .filter(([, name = ""]) => isSecretName(percentDecode(name)))
      .map((found) => part.slice(found.index + found[0].length))
      .flatMap((value) => [value, value.split(/[?;]/, 1)[0], value.split("#", 1)[0]]),
  );
  return [...passwords, ...parameters]
    .filter((found) => found !== undefined)
    .flatMap((found) => [found, percentDecode(found)]);
}

const literal = (text: string) => text.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&");

/** One character as itself, percent-encoded once or twice, or escaped as JSON. */
function anyEncoding(character: string): string {
  const percent = [...Buffer.from(character)].map((byte) => `%(?:25)?${byte.toString(16).padStart(2, "0")}`);
  const unicode = character.split("").map((unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`);
  const plain = [JSON.stringify(character).slice(1, -1), character, unicode.join("")];
  if (character === " ") plain.push("+");
  if (character === "/") plain.push("\\/");
  return `(?:${[percent.join(""), ...new Set(plain.map(literal))].join("|")})`;
}

/** What `secret` looks like inside longer base64 text, such as a Basic header, at each of its three alignments. */
function base64Forms(secret: string): string[] {
  return [0, 1, 2].flatMap((shift) => {
    const bytes = Buffer.concat([Buffer.alloc(shift), Buffer.from(secret)]);
    const [from, to] = [Math.ceil((shift * 4) / 3), Math.floor((bytes.length * 4) / 3)];
    return [bytes.toString("base64").slice(from, to), bytes.toString("base64url").slice(from, to)];
  });
}

function piecesOf(secret: string): string[][] {
  const characters = [...secret];
  return Array.from({ length: Math.ceil(characters.length / PIECE) }, (_, index) => {
    const end = Math.min((index + 1) * PIECE, characters.length);
    return characters.slice(Math.max(0, end - PIECE), end);
  });
}

function patternsOf(secret: string): RegExp[] {
  const encoded = base64Forms(secret).filter((text) => text.length >= MIN_EMBEDDED_LENGTH);
  return [secret, ...new Set(encoded)].flatMap(piecesOf).map((piece) => {
    const pattern = piece.map(anyEncoding).join("");
    return new RegExp(piece.length < MIN_EMBEDDED_LENGTH ? `(?<![a-z0-9])${pattern}(?![a-z0-9])` : pattern, "gi");
  });
}

/** A function that masks `secrets` in a text, however they are encoded, and the password of any URL. */
export function redactor(secrets: Iterable<string>): (text: string) => string {
  const distinct = new Set([...secrets].flatMap((secret) => [secret, secret.trim()]).filter((text) => text.trim()));
  let patterns: RegExp[] | undefined;
  return (text) => {
    patterns ??= [...distinct].flatMap(patternsOf);
    // Secrets can overlap, and masking one first would hide the other from its pattern.
    const found = patterns.flatMap((pattern) => [...text.matchAll(pattern)]).sort((a, b) => a.index - b.index);
    let masked = "";
    let done = -1;
    for (const match of found) {
      if (match.index > done) masked += text.slice(Math.max(done, 0), match.index) + MASK;
      done = Math.max(done, match.index + match[0].length);
    }
    return (masked + text.slice(Math.max(done, 0))).replace(/(:\/\/[^\s:/@]{0,256}:)[^\s/]{1,1024}@/g, `$1${MASK}@`);
  };
}
