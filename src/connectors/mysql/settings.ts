import { serverSettings } from "../database/settings.js";
import { type SettingValues, setting } from "../settings.js";

export const mysqlSettings = {
  ...serverSettings("mysql", "MYSQL_PWD"),
  tinyIntAsBoolean: setting.boolean({
    description: "Whether TINYINT(1), which is how MySQL stores BOOLEAN, is read as BOOLEAN or as a number.",
    default: true,
  }),
  zeroDates: setting.choice(["error", "null"], {
    description: "What a date with a zero month or day, such as 0000-00-00, is read as.",
    default: "error",
  }),
};

export type MysqlSettings = SettingValues<typeof mysqlSettings>;
