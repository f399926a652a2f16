import { SettingsError, type SettingValues, setting } from "../settings.js";

/** The settings that every HTTP connector has. */
export const httpSettings = {
  timeout: setting.duration({ description: "How long one request may take, with its whole reply.", default: "30s" }),
  retries: setting.integer({ description: "Further tries of a request that failed.", default: 4, min: 0, max: 20 }),
  retryDelay: setting.duration({ description: "The wait before the first retry. It then doubles.", default: 250 }),
  maxRetryWait: setting.duration({
    description: "The longest wait before a retry. If the service asks for more, the query fails at once.",
    default: "2m",
  }),
  concurrency: setting.integer({ description: "The most requests under way at once.", default: 8, min: 1, max: 256 }),
  requestsPerSecond: setting.number({ description: "The most requests started in a second.", min: 0.001 }),
  maxReplyMb: setting.number({ description: "The largest reply, unpacked.", default: 64, min: 0.001, max: 500 }),
  maxScanMb: setting.number({ description: "The most row data that one read may hold.", default: 512, min: 0.001 }),
  maxPages: setting.integer({ description: "The most pages of one read. More is an error.", default: 10_000, min: 1 }),
  etagCacheMb: setting.number({
    description: "Memory for replies that have an ETag. 0 keeps none.",
    default: 32,
    min: 0,
  }),
};

export type HttpLimits = SettingValues<typeof httpSettings>;

export const MB = 2 ** 20;

export const HEADER_VALUE = /^[\t\x20-\x7e]*$/;
export const NOT_FOUND = ["error", "empty"] as const;

/** `text` without its last slash, so that a path can be appended. `key` is for the error to name. */
export function serviceAddress(text: string, key: string): string {
  const url = new URL(text);
  if (!/^https?:$/.test(url.protocol)) throw new SettingsError(`"${key}" must start with http:// or https://`);
  if (url.username || url.password || url.search || url.hash) {
    throw new SettingsError(`"${key}" must be a plain address, with no user name, password, "?" or "#"`);
  }
  return url.origin + url.pathname.replace(/\/+$/, "");
}
