/** Some of a delta's rows, each as the text of a JSON array. */
export interface DeltaPart {
  readonly added: readonly string[];
  readonly deleted: readonly string[];
}
