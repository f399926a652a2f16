/**
 * A read met a change that its snapshot does not hide, such as a TRUNCATE, a swap of tables or a deadlock with one. All
 * rows of its reader are void, and a new reader is likely to succeed.
 */
export class SnapshotConflict extends Error {}

/** Also true of an error that wraps a conflict to add the connector's name. */
export const isSnapshotConflict = (error: unknown): boolean =>
  error instanceof SnapshotConflict || (error instanceof Error && error.cause instanceof SnapshotConflict);
