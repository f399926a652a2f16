import type { Connector } from "../connector.js";
import { isAddress, type Setting } from "../settings.js";

/** A kind of connector for people to read. It holds no value of a secret, not even a default. */
export type KindListing = ReturnType<typeof listKinds>[number];
type SettingListing = ReturnType<typeof listSetting>;

export function listKinds(kinds: Iterable<Connector>) {
  return [...kinds]
    .sort((a, b) => a.kind.localeCompare(b.kind, "en"))
    .map(({ kind, description, settings }) => ({
      kind,
      description,
      settings: Object.entries(settings).map(listSetting),
    }));
}

function listSetting([key, declared]: [string, Setting]) {
  return {
    key,
    type: declared.type,
    description: declared.description,
    required: !!declared.required && declared.default === undefined,
    secret: !!declared.secret,
    address: isAddress(key, declared),
    default: declared.secret ? undefined : declared.default,
    env: declared.env,
  };
}

/** What there is to know of a setting beside its type and description. `code` marks up a literal. */
export function notesOn(setting: SettingListing, code: (text: string) => string = String): string[] {
  return [
    setting.required && "required",
    setting.default !== undefined && `default ${code(JSON.stringify(setting.default))}`,
    setting.env && `or ${code(`$${setting.env}`)}`,
    setting.secret && "secret",
    setting.address && "address",
  ].filter((note) => typeof note === "string");
}
