import { databaseSettings } from "../database/settings.js";
import { type SettingValues, setting } from "../settings.js";

export const sqliteSettings = {
  path: setting.text({ description: "The database file, under a files root.", required: true }),
  ...databaseSettings(4),
};

export type SqliteSettings = SettingValues<typeof sqliteSettings>;
