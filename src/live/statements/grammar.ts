import {
  EmbeddedActionsParser,
  EOF,
  type IParserErrorMessageProvider,
  type IToken,
  type TokenType,
  tokenLabel,
} from "chevrotain";
import { queryErrorAt } from "../../protocol/errors.js";
import { LIVE, schemaError } from "../names.js";
import { readDuration } from "../objects/duration.js";
import type { ObjectKind } from "../objects/objects.js";
import type { SourceRequest } from "../objects/source.js";
import type { StreamRequest } from "../objects/stream-plan.js";
import type { Options } from "../sinks/targets.js";
import * as t from "./tokens.js";

/** One value of `INSERT ... VALUES`. `sql` is its text. A number's `value` is its text too, so that no digit is lost. */
export type InsertedValue =
  | Readonly<{ kind: "string" | "number"; value: string; sql: string }>
  | Readonly<{ kind: "constant"; value: boolean | null; sql: string }>
  | Readonly<{ kind: "expression"; sql: string }>;

/**
 * One of our own statements. A `query` has blanks in the place of the text before it, so that the position of an
 * error in it is also its position in the statement.
 */
export type Statement =
  | Readonly<{ kind: "create-source"; ifNotExists: boolean; source: SourceRequest }>
  | Readonly<{ kind: "create-stream"; ifNotExists: boolean; stream: StreamRequest }>
  | Readonly<{ kind: "create-sink"; ifNotExists: boolean; name: string; from: string; options: Options }>
  | Readonly<{ kind: "drop"; ifExists: boolean; object: ObjectKind; name: string }>
  | Readonly<{
      kind: "insert";
      table: string;
      columns: readonly string[] | undefined;
      from: Readonly<{ query: string }> | Readonly<{ values: readonly (readonly InsertedValue[])[] }>;
    }>;

function unexpected(expected: string, token: IToken | undefined): string {
  return `syntax error: expected ${expected}, but found ${described(token)}`;
}

/** A text may be a secret, and so may any name or number in CREATE SINK, if its quotes are wrong. None is repeated. */
function described(token: IToken | undefined): string {
  if (!token || token.tokenType === EOF) return "the end";
  const { tokenType, image } = token;
  if (tokenType === t.Text || (tokenType === t.Plain && /^([eE]'|\$)/.test(image))) return "a text";
  const isSink = grammar.input[0]?.tokenType === t.Create && grammar.input[1]?.tokenType === t.Sink;
  if (isSink && (tokenType === t.Name || tokenType === t.Numeral)) return tokenLabel(tokenType);
  return isSink && tokenType === t.Plain && image.length > 2 ? "a parameter" : `"${image.slice(0, 40)}"`;
}

const messages: IParserErrorMessageProvider = {
  buildMismatchTokenMessage: ({ expected, actual }) => unexpected(tokenLabel(expected), actual),
  buildNotAllInputParsedMessage: ({ firstRedundant }) => unexpected("the end", firstRedundant),
  buildNoViableAltMessage: ({ customUserDescription = "", actual }) => unexpected(customUserDescription, actual[0]),
  buildEarlyExitMessage: ({ customUserDescription = "", actual }) => unexpected(customUserDescription, actual[0]),
};

/** The column list of CREATE SOURCE. */
interface Elements {
  readonly columns: SourceRequest["columns"][number][];
  readonly keys: string[][];
  readonly watermarks: NonNullable<SourceRequest["watermark"]>[];
}

function sourceOf(name: string, { columns, keys, watermarks }: Elements, options?: Options): SourceRequest {
  const refuse = (problem: string) => schemaError(name, `${name}: ${problem}`);
  if (keys.length > 1) throw refuse("a source has one primary key; for several columns, write PRIMARY KEY (a, b)");
  if (watermarks.length > 1) throw refuse("a source has one watermark");
  const retention = durationOption("source", name, options, "retention");
  return { name, columns, primaryKey: keys[0], watermark: watermarks[0], retention };
}

/** The seconds in the only option that a source or a stream has. */
function durationOption(kind: ObjectKind, name: string, options: Options | undefined, only: string) {
  const refuse = (problem: string) => schemaError(name, `${name}: ${problem}`);
  const unknown = [...(options?.keys() ?? [])].find((option) => option !== only);
  if (unknown) throw refuse(`a ${kind} has no option "${unknown}"; its one option is "${only}"`);
  const given = options?.get(only);
  const seconds = typeof given === "number" || given === undefined ? given : readDuration(String(given));
  if (given !== undefined && seconds === undefined)
    throw refuse(
      `write the ${only} as '90 minutes' or '7 days', with no unit above a week, or as a number of seconds with no quotes`,
    );
  return seconds;
}

class Grammar extends EmbeddedActionsParser {
  text = "";

  constructor() {
    super(t.TOKENS, { errorMessageProvider: messages, maxLookahead: 2 });
    this.performSelfAnalysis();
  }

  readonly statement = this.RULE("statement", (): Statement => {
    const DEF = [this.create, this.insert, this.drop].map((rule, at) => ({ ALT: () => this.subrule(at, rule) }));
    return this.OR({ DEF, ERR_MSG: "CREATE, INSERT or DROP (a query goes to execute-query)" });
  });

  readonly create = this.RULE("create", (): Statement => {
    this.CONSUME(t.Create);
    const DEF = [this.source, this.stream, this.sink].map((rule, at) => ({ ALT: () => this.subrule(at, rule) }));
    return this.OR({ DEF, ERR_MSG: "SOURCE, STREAM or SINK" });
  });

  readonly source = this.RULE("source", (): Statement => {
    this.CONSUME(t.Source);
    const { ifNotExists, name } = this.SUBRULE(this.newName);
    const elements: Elements = { columns: [], keys: [], watermarks: [] };
    this.CONSUME(t.Open);
    this.AT_LEAST_ONE_SEP({
      SEP: t.Comma,
      DEF: () => this.SUBRULE(this.element, { ARGS: [elements] }),
      ERR_MSG: "a column, PRIMARY KEY or WATERMARK FOR",
    });
    this.CONSUME(t.Close);
    const options = this.OPTION(() => this.SUBRULE(this.options));
    return { kind: "create-source", ifNotExists, source: this.ACTION(() => sourceOf(name, elements, options)) };
  });

  readonly element = this.RULE("element", (into: Elements): void => {
    const key = () => {
      this.SUBRULE(this.primaryKey);
      const names = this.SUBRULE(this.names);
      this.ACTION(() => into.keys.push(names));
    };
    const watermark = () => {
      const found = this.SUBRULE(this.watermark);
      this.ACTION(() => into.watermarks.push(found));
    };
    const column = () => this.SUBRULE(this.column, { ARGS: [into] });
    this.OR({ DEF: [{ ALT: key }, { ALT: watermark }, { ALT: column }], ERR_MSG: "a column's name and type" });
  });

  readonly column = this.RULE("column", (into: Elements): void => {
    const name = t.unquoted(this.CONSUME(t.Name));
    const type = this.SUBRULE(this.type);
    let nullable = true;
    const notNull = () => {
      this.CONSUME(t.Not);
      this.CONSUME(t.Null);
      nullable = false;
    };
    const key = () => {
      this.SUBRULE(this.primaryKey);
      this.ACTION(() => into.keys.push([name]));
    };
    this.MANY(() => this.OR([{ ALT: notNull }, { ALT: key }, { ALT: () => void this.CONSUME2(t.Null) }]));
    this.ACTION(() => into.columns.push({ name, type, nullable }));
  });

  readonly type = this.RULE("type", (): string => {
    const parts: string[] = [];
    this.AT_LEAST_ONE({ DEF: () => parts.push(` ${this.CONSUME(t.Name).image}`), ERR_MSG: "a type" });
    this.OPTION(() => {
      parts.push(this.CONSUME(t.Open).image, this.CONSUME(t.Numeral).image);
      this.OPTION2(() => parts.push(this.CONSUME(t.Comma).image, this.CONSUME2(t.Numeral).image));
      parts.push(this.CONSUME(t.Close).image);
    });
    this.MANY(() => parts.push(this.CONSUME(t.OpenSquare).image, this.CONSUME(t.CloseSquare).image));
    return parts.join("").trim();
  });

  readonly primaryKey = this.RULE("primaryKey", (): void => {
    this.CONSUME(t.Primary);
    this.CONSUME(t.Key);
  });

  readonly watermark = this.RULE("watermark", (): Elements["watermarks"][number] => {
    this.CONSUME(t.Watermark);
    this.CONSUME(t.For);
    const column = t.unquoted(this.CONSUME(t.Name));
    const delay = this.OPTION(() => {
      this.CONSUME(t.As);
      const again = this.CONSUME2(t.Name);
      const shape = `a watermark is its own column less a delay: ${column} - INTERVAL '5' SECOND`;
      this.ACTION(() => t.unquoted(again).toLowerCase() === column.toLowerCase() || this.refuse(again, shape));
      return this.OPTION2(() => {
        this.CONSUME(t.Minus);
        return this.SUBRULE(this.interval);
      });
    });
    return { column, delay };
  });

  readonly interval = this.RULE("interval", (): number => {
    this.CONSUME(t.Interval);
    const DEF = [t.Text, t.Numeral].map((type, at) => ({ ALT: () => this.consume(at, type) }));
    const amount = this.OR({ DEF, ERR_MSG: "a length of time" });
    const unit = this.OPTION(() => this.CONSUME(t.Name).image) ?? "";
    const problem = "write a length of time in milliseconds, seconds, minutes, hours, days or weeks";
    return this.ACTION(() => readDuration(`${t.unquoted(amount)} ${unit}`) ?? this.refuse(amount, problem));
  });

  readonly stream = this.RULE("stream", (): Statement => {
    this.CONSUME(t.Stream);
    const { ifNotExists, name } = this.SUBRULE(this.newName);
    const before = this.OPTION(() => this.SUBRULE(this.options));
    this.CONSUME(t.As);
    const sql = this.SUBRULE(this.query);
    const options = this.OPTION2({ GATE: () => !before, DEF: () => this.SUBRULE2(this.options) }) ?? before;
    const refresh = this.ACTION(() => durationOption("stream", name, options, "refresh"));
    return { kind: "create-stream", ifNotExists, stream: { name, sql, refresh } };
  });

  readonly sink = this.RULE("sink", (): Statement => {
    this.CONSUME(t.Sink);
    const { ifNotExists, name } = this.SUBRULE(this.newName);
    this.CONSUME(t.From);
    const from = this.SUBRULE(this.objectName);
    return { kind: "create-sink", ifNotExists, name, from, options: this.SUBRULE(this.options) };
  });

  readonly drop = this.RULE("drop", (): Statement => {
    this.CONSUME(t.Drop);
    const DEF = [t.Source, t.Stream, t.Sink].map((type, at) => ({ ALT: () => this.consume(at, type).image }));
    const object = this.OR({ DEF, ERR_MSG: "SOURCE, STREAM or SINK" });
    const ifExists = this.OPTION(() => [this.CONSUME(t.If), this.CONSUME(t.Exists)]) !== undefined;
    const name = this.SUBRULE(this.objectName);
    return { kind: "drop", ifExists, name, object: this.ACTION(() => object.toLowerCase() as ObjectKind) };
  });

  readonly insert = this.RULE("insert", (): Statement => {
    this.CONSUME(t.Insert);
    this.CONSUME(t.Into);
    const table = this.SUBRULE(this.objectName);
    const columns = this.OPTION(() => this.SUBRULE(this.names));
    const from = this.OR<Extract<Statement, { kind: "insert" }>["from"]>({
      DEF: [
        { ALT: () => ({ values: this.SUBRULE(this.values) }), IGNORE_AMBIGUITIES: true },
        { ALT: () => ({ query: this.SUBRULE(this.query) }) },
      ],
      ERR_MSG: "VALUES or a query",
    });
    return { kind: "insert", table, columns, from };
  });

  readonly values = this.RULE("values", (): InsertedValue[][] => {
    const rows: InsertedValue[][] = [];
    const row = () => {
      const values: InsertedValue[] = [];
      this.CONSUME(t.Open);
      this.AT_LEAST_ONE_SEP2({ SEP: t.Comma, DEF: () => values.push(this.SUBRULE(this.value)), ERR_MSG: "a value" });
      this.CONSUME(t.Close);
      rows.push(values);
    };
    this.CONSUME(t.Values);
    this.AT_LEAST_ONE_SEP({ SEP: t.Comma, DEF: row, ERR_MSG: '"("' });
    return rows;
  });

  readonly value = this.RULE("value", (): InsertedValue => {
    const first = this.ACTION(() => this.LA(1));
    this.AT_LEAST_ONE(() => this.OR([{ ALT: () => this.CONSUME(t.Plain) }, { ALT: () => this.SUBRULE(this.group) }]));
    return this.ACTION((): InsertedValue => {
      const sql = this.text.slice(first.startOffset, this.LA(0).endOffset);
      if (/^-?\d+(\.\d+)?(e[-+]?\d+)?$/i.test(sql)) return { kind: "number", value: sql, sql };
      if (/^(null|true|false)$/i.test(sql)) return { kind: "constant", value: JSON.parse(sql.toLowerCase()), sql };
      const isText = first.tokenType === t.Text && first.image === sql;
      return isText ? { kind: "string", value: t.unquoted(first), sql } : { kind: "expression", sql };
    });
  });

  readonly group = this.RULE("group", (): IToken => {
    this.CONSUME(t.Opening);
    this.MANY(() => this.OR([{ ALT: () => this.CONSUME(t.Inner) }, { ALT: () => this.SUBRULE(this.group) }]));
    return this.CONSUME(t.Closing);
  });

  /** The rest of the statement, which the engine parses. It ends at `WITH (`, which SQL has only as `x.with(...)`. */
  readonly query = this.RULE("query", (): string => {
    const { startOffset } = this.CONSUME(t.Any);
    const is = (ahead: number, type: TokenType) => this.LA(ahead).tokenType === type;
    this.MANY({ GATE: () => is(0, t.Dot) || !is(1, t.With) || !is(2, t.Open), DEF: () => this.CONSUME2(t.Any) });
    const blank = () => this.text.slice(0, startOffset).replace(/[^\n]/g, " ");
    return this.ACTION(() => blank() + this.text.slice(startOffset, this.LA(0).endOffset));
  });

  readonly options = this.RULE("options", (): Options => {
    const options = new Map<string, string | number | boolean>();
    const option = () => {
      const token = this.CONSUME(t.Name);
      this.CONSUME(t.Equals);
      const value = this.OR<string | number | boolean>({
        DEF: [
          { ALT: () => t.unquoted(this.CONSUME(t.Text)) },
          { ALT: () => Number(this.CONSUME(t.Numeral).image) },
          { ALT: () => Boolean(this.CONSUME(t.True)) },
          { ALT: () => !this.CONSUME(t.False) },
        ],
        ERR_MSG: "a text in single quotes, a number, TRUE or FALSE",
      });
      const name = t.unquoted(token).toLowerCase();
      this.ACTION(() => (options.has(name) ? this.refuse(token, `${name} is given twice`) : options.set(name, value)));
    };
    this.CONSUME(t.With);
    this.CONSUME(t.Open);
    this.AT_LEAST_ONE_SEP({ SEP: t.Comma, DEF: option, ERR_MSG: "an option's name" });
    this.CONSUME(t.Close);
    return options;
  });

  readonly newName = this.RULE("newName", () => {
    const words = this.OPTION(() => [this.CONSUME(t.If), this.CONSUME(t.Not), this.CONSUME(t.Exists)]);
    return { ifNotExists: words !== undefined, name: this.SUBRULE(this.objectName) };
  });

  readonly objectName = this.RULE("objectName", (): string => {
    const first = this.CONSUME(t.Name);
    const second = this.OPTION(() => {
      this.CONSUME(t.Dot);
      const problem = `only sources, streams and sinks can be changed, and they are in "${LIVE}"`;
      this.ACTION(() => t.unquoted(first).toLowerCase() === LIVE || this.refuse(first, problem));
      return this.CONSUME2(t.Name);
    });
    return this.ACTION(() => t.unquoted(second ?? first));
  });

  readonly names = this.RULE("names", (): string[] => {
    const names: string[] = [];
    this.CONSUME(t.Open);
    this.AT_LEAST_ONE_SEP({ SEP: t.Comma, DEF: () => names.push(t.unquoted(this.CONSUME(t.Name))), ERR_MSG: "a name" });
    this.CONSUME(t.Close);
    return names;
  });

  refuse({ tokenType, startOffset }: IToken, problem: string): never {
    throw queryErrorAt(this.text, tokenType === EOF ? this.text.trimEnd().length : startOffset, problem);
  }
}

const grammar = new Grammar();

export function parseStatement(text: string): Statement {
  grammar.input = t.tokensOf(text);
  grammar.text = text;
  try {
    const statement = grammar.statement();
    const [error] = grammar.errors;
    return error ? grammar.refuse(error.token, error.message) : statement;
  } finally {
    grammar.input = [];
    grammar.text = "";
  }
}
