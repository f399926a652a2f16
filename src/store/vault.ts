import { createCipheriv, createDecipheriv, hkdfSync, randomBytes } from "node:crypto";
import { readFile, rm } from "node:fs/promises";
import { ErrorCode, RpcError } from "../protocol/errors.js";
import { parseJson, stringifyJson } from "../protocol/json.js";
import { memoize } from "../util/memoize.js";
import { createPrivateFile } from "./data-dir.js";

const CIPHER = "aes-256-gcm";
const SALT_BYTES = 16;
const TAG_BYTES = 16;
const MIN_KEY_LENGTH = 16;

export interface VaultSettings {
  /** The operator's key. With it, everything is encrypted. */
  readonly key: string | undefined;
  /** Others can read the store, so no secret may be in it as plain text. */
  readonly shared: boolean;
  /** The file of the key that is generated for a shared store if the operator gave none. */
  readonly keyFile: string | undefined;
}

/** Turns settings that may hold credentials into the text that is stored, and back. `label` binds a text to its row. */
export class Vault {
  readonly #settings: VaultSettings;
  readonly #generatedKey = memoize((vault: Vault) => vault.#generateKey());

  constructor(settings: VaultSettings) {
    if (settings.key !== undefined && settings.key.length < MIN_KEY_LENGTH) {
      throw new Error(
        `the store key must have at least ${MIN_KEY_LENGTH} characters; "openssl rand -hex 32" makes one`,
      );
    }
    this.#settings = settings;
  }

  async seal(value: unknown, label: string, hasSecrets: boolean): Promise<string> {
    const text = stringifyJson(value);
    const key =
      this.#settings.key ?? (this.#settings.shared && hasSecrets ? await this.#generatedKey(this) : undefined);
    if (key === undefined) return text;
    const salt = randomBytes(SALT_BYTES);
    const cipher = createCipheriv(CIPHER, ...derive(key, salt)).setAAD(Buffer.from(label));
    const body = Buffer.concat([cipher.update(text), cipher.final()]);
    return `${CIPHER}:${Buffer.concat([salt, cipher.getAuthTag(), body]).toString("base64")}`;
  }

  async unseal(stored: string, label: string): Promise<unknown> {
    if (!stored.startsWith(`${CIPHER}:`)) return parseJson(stored);
    const bytes = Buffer.from(stored.slice(CIPHER.length + 1), "base64");
    for (const key of [this.#settings.key, await this.#readKeyFile()]) {
      const text = key && decrypt(bytes, key, label);
      if (text) return parseJson(text);
    }
    throw new RpcError(ErrorCode.store, "its stored settings are encrypted with another key: check --store-key");
  }

  async #generateKey(): Promise<string> {
    const { keyFile } = this.#settings;
    if (!keyFile) {
      const problem = "credentials go into a shared store only encrypted: start the server with --store-key";
      throw new RpcError(ErrorCode.store, problem);
    }
    const found = await this.#readKeyFile();
    if (found) return found;
    // A crash can leave the file empty.
    if (found === "") await rm(keyFile);
    const key = randomBytes(32).toString("hex");
    await createPrivateFile(keyFile, key);
    return key;
  }

  async #readKeyFile(): Promise<string | undefined> {
    const { keyFile } = this.#settings;
    try {
      return keyFile && (await readFile(keyFile, "utf8")).trim();
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code === "ENOENT") return undefined;
      throw error;
    }
  }
}

function derive(key: string, salt: Buffer): [key: Buffer, nonce: Buffer] {
  const bytes = Buffer.from(hkdfSync("sha256", key, salt, "triggerware store", 44));
  return [bytes.subarray(0, 32), bytes.subarray(32)];
}

function decrypt(bytes: Buffer, key: string, label: string): string | undefined {
  try {
    const decipher = createDecipheriv(CIPHER, ...derive(key, bytes.subarray(0, SALT_BYTES)), {
      authTagLength: TAG_BYTES,
    });
    decipher.setAAD(Buffer.from(label)).setAuthTag(bytes.subarray(SALT_BYTES, SALT_BYTES + TAG_BYTES));
    return Buffer.concat([decipher.update(bytes.subarray(SALT_BYTES + TAG_BYTES)), decipher.final()]).toString();
  } catch {
    return undefined;
  }
}
