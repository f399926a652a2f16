export const words = (text: string): ReadonlySet<string> => new Set(text.split(/\s+/));

const AFTER_SELECT_LIST = "from where group having window qualify order limit offset fetch union except intersect into";
export const CLAUSES = words(AFTER_SELECT_LIST);
/** The keywords that are never an operand, nor a function. */
export const RESERVED =
  words(`${AFTER_SELECT_LIST} select distinct all any some on using as and or in is when then else end
  asc desc with for to both leading trailing placing lateral lambda symmetric asymmetric table`);
export const CONDITION_CLAUSES = words("where having qualify on");
export const SET_OPERATORS = words("union except intersect");
export const TABLE_STARTS = words("from join lateral ,");
export const ARGUMENT_KEYWORDS = words("distinct all from for placing both leading trailing order");
export const TAKES_FROM = words("substring overlay trim extract");
export const QUERY_STARTS = words("select from with values table pivot unpivot");
export const LITERAL_TYPES =
  words(`date time timetz timestamp timestamptz interval json jsonb bool boolean bytea uuid text char
  character varchar bpchar float float4 float8 real double int integer int2 int4 int8 smallint bigint numeric decimal`);
export const TYPE_WORDS = words("precision varying");
export const UNIT = /^(year|month|day|hour|minute|(milli|micro)?second|week|quarter|decade|century|millennium)s?$/i;
export const TAKES_LAMBDA = /^((list_|array_)?(transform|apply|filter|reduce)|columns)$/;
export const OPERATOR_CHARACTER = /^[-+*/<>=~!@#%^&|?]$/;

/** From the loosest to the tightest. */
export const LEVEL = {
  or: 1,
  and: 2,
  not: 3,
  is: 4,
  compare: 5,
  like: 6,
  other: 7,
  add: 8,
  times: 9,
  power: 10,
  zone: 11,
  sign: 12,
};
export const SYMBOL_LEVELS: ReadonlyMap<string, number> = new Map([
  ...["=", "==", "<>", "!=", "<", "<=", ">", ">="].map((name) => [name, LEVEL.compare] as const),
  ...["+", "-"].map((name) => [name, LEVEL.add] as const),
  ...["*", "/", "//", "%"].map((name) => [name, LEVEL.times] as const),
  ...["^", "**"].map((name) => [name, LEVEL.power] as const),
  ["=>", 0],
]);
export const KEYWORD_LEVELS: ReadonlyMap<string, number> = new Map([
  ["or", LEVEL.or],
  ["and", LEVEL.and],
  ...["is distinct from", "is not distinct from", "is not", "is", "isnull", "notnull", "not null"].map(
    (name) => [name, LEVEL.is] as const,
  ),
  ...["between symmetric", "between asymmetric", "between", "in", "like", "ilike", "similar to", "glob"].flatMap(
    (name) => [name, `not ${name}`].map((spelling) => [spelling, LEVEL.like] as const),
  ),
  ["overlaps", LEVEL.other],
  ["at time zone", LEVEL.zone],
  ["collate", LEVEL.zone],
]);
export const SYNONYMS: ReadonlyMap<string, string> = new Map([
  ["==", "="],
  ["!=", "<>"],
  ["between asymmetric", "between"],
  ["isnull", "is null"],
  ["notnull", "is null"],
  ["null", "is null"],
]);
