import { createHash } from "node:crypto";
import type pg from "pg";
import { serialize } from "pg-protocol";

/** Each prepared statement holds its plan in the session's memory. */
const MAX_PREPARED = 100;

export interface Preparable {
  readonly name: string;
  readonly text: string;
}

/** Sessions behind a pooler are shared, perhaps with another release, so the name follows the text. */
export function preparable(text: string): Preparable {
  return { name: `triggerware_${createHash("sha256").update(text).digest("hex").slice(0, 24)}`, text };
}

export interface Command {
  readonly statement: Preparable;
  readonly values?: (string | undefined)[];
  /** The statement is stopped after this many rows. */
  readonly maxRows?: number;
}

export type TextRow = readonly (string | null)[];

export class TooManyBytes extends Error {}

/** The messages that run a prepared statement. Those of a command that is used again are made once. */
const messagesOf = new WeakMap<Command, Buffer>();

function bindAndExecute(command: Command, name: string): Buffer {
  const isFixed = !command.values && name !== "";
  const known = isFixed && messagesOf.get(command);
  if (known) return known;
  const bind = serialize.bind({ statement: name, values: command.values });
  const messages = Buffer.concat([bind, serialize.execute({ rows: command.maxRows })]);
  if (isFixed) messagesOf.set(command, messages);
  return messages;
}

/** Runs several statements in one round trip. `pg` calls its methods as the replies come. */
export class Pipeline implements pg.Submittable {
  /** The rows of each command. After an error, the commands that follow are not run. */
  readonly rows: Promise<TextRow[][]>;
  readonly #commands: readonly Command[];
  readonly #prepared: Set<string> | undefined;
  readonly #results: TextRow[][] = [];
  #current: TextRow[] = [];
  #bytesLeft: number;
  #stream: pg.Connection["stream"] | undefined;
  #resolve!: (rows: TextRow[][]) => void;
  #reject!: (error: unknown) => void;

  /**
   * `prepared` has the names that the session knows, the oldest first, and is kept up to date. Without it nothing is
   * kept in the session. Replies beyond `maxBytes` end the connection, since `pg` holds a row of any size whole.
   */
  constructor(commands: readonly Command[], prepared: Set<string> | undefined, maxBytes = Number.POSITIVE_INFINITY) {
    this.#commands = commands;
    this.#prepared = prepared;
    this.#bytesLeft = maxBytes;
    this.rows = new Promise((resolve, reject) => {
      this.#resolve = resolve;
      this.#reject = reject;
    });
  }

  submit({ stream }: pg.Connection): void {
    const prepared = this.#prepared;
    const messages: Buffer[] = [];
    for (const name of prepared && prepared.size > MAX_PREPARED ? [...prepared].slice(0, MAX_PREPARED / 2) : []) {
      messages.push(serialize.close({ type: "S", name }));
      prepared?.delete(name);
    }
    for (const command of this.#commands) {
      const name = prepared ? command.statement.name : "";
      if (!prepared?.has(name)) {
        // A pipeline that failed may have left the statement prepared.
        if (name) messages.push(serialize.close({ type: "S", name }));
        messages.push(serialize.parse({ name, text: command.statement.text }));
      }
      messages.push(bindAndExecute(command, name));
    }
    messages.push(serialize.sync());
    this.#stream = stream.on("data", this.#count);
    stream.write(Buffer.concat(messages));
  }

  handleDataRow({ fields }: Readonly<{ fields: TextRow }>): void {
    this.#current.push(fields);
  }

  handleCommandComplete(): void {
    this.#results.push(this.#current);
    this.#current = [];
  }

  handlePortalSuspended(): void {
    this.handleCommandComplete();
  }

  handleReadyForQuery(): void {
    this.#stream?.off("data", this.#count);
    for (const { statement } of this.#commands) this.#prepared?.add(statement.name);
    this.#resolve(this.#results);
  }

  handleError(error: unknown): void {
    this.#stream?.off("data", this.#count);
    this.#reject(error);
  }

  readonly #count = (chunk: Buffer): void => {
    this.#bytesLeft -= chunk.length;
    if (this.#bytesLeft >= 0) return;
    this.handleError(new TooManyBytes("the rows are too large"));
    this.#stream?.destroy();
  };
}
