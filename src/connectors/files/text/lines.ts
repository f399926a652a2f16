/** The longest line or record. An unclosed quote would otherwise draw the whole file into memory. */
export const MAX_RECORD_LENGTH = 64 << 20;

export function countLines(text: string): number {
  return text.match(/\r\n?|\n/g)?.length ?? 0;
}
