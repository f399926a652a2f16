// What the settings of a `rest` connector may say.
import { z } from "zod";
import { messageOf } from "../../protocol/errors.js";
import { nearest } from "../../util/nearest.js";
import { HEADER_VALUE, httpSettings, NOT_FOUND } from "../http/settings.js";
import { parseTypeName } from "../kit/type-names.js";
import { type SettingValues, setting } from "../settings.js";
import { templateProblem } from "./template.js";

/** An object that refuses unknown members, and suggests the nearest known one. */
function strict<const Shape extends z.ZodRawShape>(shape: Shape) {
  const known = Object.keys(shape);
  const unknown = (key: string) => {
    const meant = nearest(key.replace(/[-_]/g, ""), known);
    return `"${key}" is not known here (${meant ? `did you mean "${meant}"?` : `there are ${known.join(", ")}`})`;
  };
  return z.strictObject(shape, {
    error: (issue) => (issue.code === "unrecognized_keys" ? issue.keys.map(unknown).join("; ") : undefined),
  });
}

/** Text in which `problemOf` finds nothing wrong. */
function checkedText(problemOf: (text: string) => string | undefined) {
  return z.string().superRefine((text, context) => {
    const message = problemOf(text);
    if (message) context.addIssue({ code: "custom", message });
  });
}

const typeName = checkedText((text) => {
  try {
    return void parseTypeName(text);
  } catch (error) {
    return messageOf(error);
  }
});

const name = z.string().min(1);
const count = z.int().min(1);
const jsonPath = z
  .union(
    [z.string(), z.array(z.union([z.string(), z.int().min(0)]))],
    'must be a path such as "data.items", or a list of its steps',
  )
  .transform((path) => (typeof path === "string" ? path || [] : path.map(String)));

const anyStyle = {
  size: count.optional(),
  sizeParam: name.optional(),
  total: jsonPath.optional(),
  totalHeader: name.optional(),
  hasMore: jsonPath.optional(),
  isLast: jsonPath.optional(),
  stable: z.boolean().optional(),
};

const paging = z
  .discriminatedUnion("style", [
    strict({ style: z.literal("none"), ...anyStyle }),
    strict({ style: z.literal("link"), ...anyStyle }),
    strict({ style: z.literal("next"), next: jsonPath.default(["next"]), ...anyStyle }),
    strict({
      style: z.literal("cursor"),
      cursor: jsonPath.optional(),
      rowCursor: jsonPath.optional(),
      cursorHeader: name.optional(),
      param: name.default("cursor"),
      ...anyStyle,
    }).refine(
      (each) => [each.cursor, each.rowCursor, each.cursorHeader].filter(Boolean).length === 1,
      'give one of "cursor", "rowCursor" and "cursorHeader"',
    ),
    strict({
      style: z.literal("page"),
      param: name.default("page"),
      first: z.int().optional(),
      totalPages: jsonPath.optional(),
      totalPagesHeader: name.optional(),
      ...anyStyle,
    }),
    strict({ style: z.literal("offset"), param: name.default("offset"), first: z.int().default(0), ...anyStyle }),
  ])
  .refine((each) => !each.sizeParam === !each.size, '"size" and "sizeParam" go together')
  .refine((each) => !each.hasMore || !each.isLast, 'give "hasMore" or "isLast", not both');

const parameter = name.optional();
const column = z.preprocess(
  (given) => (typeof given === "string" ? { type: given } : given),
  strict({
    type: typeName,
    description: z.string().optional(),
    path: jsonPath.optional(),
    param: z
      .preprocess(
        (given) => (typeof given === "string" ? { "=": given } : given),
        strict({ "=": parameter, "<": parameter, "<=": parameter, ">": parameter, ">=": parameter }),
      )
      .optional(),
    required: z.boolean().optional(),
    exact: z.boolean().optional(),
  }),
);

const table = strict({
  path: checkedText(templateProblem),
  description: z.string().optional(),
  query: z.record(name, z.union([z.string(), z.number(), z.boolean()]).transform(String)).default({}),
  rows: jsonPath.default([]),
  single: z.boolean().optional(),
  columns: z.record(name, column),
  key: z.union([name.transform((each) => [each]), z.array(name).min(1)]).optional(),
  paging: paging.optional(),
  cap: count.optional(),
  errors: jsonPath.optional(),
  notFound: z.enum(NOT_FOUND).default("error"),
  missingRows: z.enum(NOT_FOUND).default("error"),
  ignore: z.union([name.transform((each) => [each]), z.array(name)]).default([]),
});

const tablesSchema = z.record(name, table).refine((all) => Object.keys(all).length > 0, "must name a table");

const headerName = z
  .string()
  .regex(/^[\w!#$%&'*+.^`|~-]+$/, "is not the name of a header")
  .toLowerCase();
const headerValue = z.string().trim().regex(HEADER_VALUE, "has a character that a header cannot hold");

const headersSchema = z.record(headerName, headerValue);

const authSchema = z.discriminatedUnion("type", [
  strict({ type: z.literal("bearer"), token: headerValue.min(1) }),
  strict({
    type: z.literal("basic"),
    username: z.string().regex(/^[^:]*$/, 'cannot hold ":"'),
    password: z.string().default(""),
  }),
  strict({ type: z.literal("header"), name: headerName, value: headerValue.min(1) }),
  strict({ type: z.literal("query"), name, value: name }),
  strict({
    type: z.literal("oauth"),
    tokenUrl: z.url({ protocol: /^https?$/ }),
    clientId: name,
    clientSecret: name,
    scope: name.optional(),
    audience: name.optional(),
    style: z.enum(["body", "basic"]).default("body"),
  }),
]);

export type RestTable = z.output<typeof table>;
export type RestColumn = z.output<typeof column>;
export type RestPaging = z.output<typeof paging>;
export type RestAuth = z.output<typeof authSchema>;

export const restSettings = {
  baseUrl: setting.url({ description: "What every table's path is added to.", required: true }),
  tables: setting.json(tablesSchema, {
    description: "The tables by name, each with its path, columns and paging.",
    required: true,
    // Its paths decide which of the service's resources the credentials are sent to.
    address: true,
  }),
  auth: setting.json(authSchema, {
    description: "How to sign in: bearer, basic, header, query or oauth.",
    secret: true,
  }),
  headers: setting.json(headersSchema, { description: "Further headers of every request.", secret: true }),
  ...httpSettings,
};

export type RestSettings = SettingValues<typeof restSettings>;
