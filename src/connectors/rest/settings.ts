import { httpSettings } from "../http/settings.js";
import { type SettingValues, setting } from "../settings.js";
import { authSchema, headersSchema, tablesSchema } from "./declaration.js";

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
