/** One row's part in a delta. An update is a deletion and an addition that have the same key. */
export type RowChange<R> =
  | Readonly<{ op: "insert"; before?: undefined; after: R }>
  | Readonly<{ op: "update"; before: R; after: R }>
  | Readonly<{ op: "delete"; before: R; after?: undefined }>;

export type Side = "deleted" | "added";

/**
 * Finds a delta's updates in two passes, each with the deletions first: `note` every row, then ask for its `change`.
 * A key that is deleted or added more than once gives no update, since any pairing of its rows would be a guess.
 */
export class Updates<R> {
  readonly #deleted = new Map<string, { readonly row: R; deleted: number; added: number }>();

  /** Says whether `row` is now held in memory. */
  note(side: Side, key: string, row: R): boolean {
    const counts = this.#deleted.get(key);
    if (counts) counts[side]++;
    else if (side === "deleted") this.#deleted.set(key, { row, deleted: 1, added: 0 });
    return !counts && side === "deleted";
  }

  /** Undefined for the deletion of an update, which comes with its addition. */
  change(side: Side, key: string, row: R): RowChange<R> | undefined {
    const counts = this.#deleted.get(key);
    const paired = counts?.deleted === 1 && counts.added === 1;
    if (side === "deleted") return paired ? undefined : { op: "delete", before: row };
    return paired ? { op: "update", before: counts.row, after: row } : { op: "insert", after: row };
  }
}
