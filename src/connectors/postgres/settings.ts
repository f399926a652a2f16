import { serverSettings } from "../database/settings.js";
import { type SettingValues, setting } from "../settings.js";

export const postgresSettings = {
  ...serverSettings("postgres", "PGPASSWORD"),
  numericScale: setting.integer({
    description:
      "Of 38 digits, how many follow the point in a `numeric` with no size. Default: by the column's values.",
    min: 0,
    max: 30,
  }),
  roundNumerics: setting.boolean({
    description: "Rounds a `numeric` that has more decimal places than its column keeps, which is otherwise an error.",
    default: false,
  }),
};

export type PostgresSettings = SettingValues<typeof postgresSettings>;
