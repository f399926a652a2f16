import { readFile } from "node:fs/promises";
import { type Command, Option } from "commander";
import type { ConnectOptions } from "../client/index.js";
import { messageOf } from "../protocol/errors.js";
import { SWITCH_VALUES } from "../server/config/settings.js";
import { UsageError } from "./usage.js";

export interface AccessFlags {
  readonly token?: string | undefined;
  readonly tls?: boolean | undefined;
  readonly tlsCa?: string | undefined;
}

export function withAccessFlags(command: Command): Command {
  const options = [
    new Option("--token <TOKEN>", "the server's token (default: $TRIGGERWARE_TOKEN, which is safer)"),
    new Option("--tls", "connect with TLS (default: $TRIGGERWARE_TLS)"),
    new Option("--tls-ca <FILE>", "connect with TLS, and trust this certificate (default: $TRIGGERWARE_TLS_CA)"),
  ];
  for (const option of options) command.addOption(option.conflicts("source"));
  return command;
}

/** Each flag, else its variable. */
export async function accessOf(flags: AccessFlags): Promise<Pick<ConnectOptions, "token" | "tls">> {
  const { env } = process;
  const token = flags.token ?? (env.TRIGGERWARE_TOKEN || undefined);
  const path = flags.tlsCa ?? (env.TRIGGERWARE_TLS_CA || undefined);
  const tls = flags.tls ?? SWITCH_VALUES.get(env.TRIGGERWARE_TLS || false);
  if (tls === undefined) throw new UsageError("TRIGGERWARE_TLS must be true or false");
  if (path === undefined) return { token, tls };
  const ca = await readFile(path).catch((error: unknown) => {
    throw new UsageError(`cannot read the certificate of --tls-ca: ${messageOf(error)}`);
  });
  return { token, tls: { ca } };
}
