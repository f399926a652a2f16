import { realpath } from "node:fs/promises";
import { basename, dirname, isAbsolute, join, relative, resolve, sep } from "node:path";
import type { FileAccess } from "./contract.js";

/**
 * The real path of an existing file or folder that connectors may read. A relative path starts from the first root.
 * Links can be changed at any time, so call it before each read. A refusal does not tell whether the file exists.
 */
export async function confine(path: string, access: FileAccess): Promise<string> {
  const [firstRoot] = access.roots;
  if (firstRoot === undefined) throw new Error(`cannot read ${path}: the server has no files root (--files-root)`);
  if (path.includes("\0")) throw new Error("a path cannot hold a zero byte");
  const { real, failure } = await resolveLinks(resolve(firstRoot, path));
  if (!access.roots.some((root) => isWithin(real, root))) {
    throw new Error(
      `${path} is outside the files roots (${access.roots.join(", ")}); add its folder with --files-root`,
    );
  }
  if (access.hidden.some((hidden) => isWithin(real, hidden))) {
    throw new Error(`${path} is hidden: connectors cannot read the server's data directory or configuration file`);
  }
  if (!failure) return real;
  const reason = REASONS[failure.code ?? ""] ?? `cannot be read: ${failure.message}`;
  throw Object.assign(new Error(`${path} ${reason}`), { code: failure.code });
}

const REASONS: Readonly<Record<string, string>> = {
  ENOENT: "does not exist",
  ENOTDIR: "does not exist",
  EACCES: "cannot be read: permission denied",
  ELOOP: "cannot be read: its symbolic links form a loop",
};

function isWithin(path: string, folder: string): boolean {
  const steps = relative(folder, path);
  return steps.split(sep)[0] !== ".." && !isAbsolute(steps);
}

/** Follows links as far as the path exists. */
async function resolveLinks(path: string): Promise<{ real: string; failure?: NodeJS.ErrnoException }> {
  try {
    return { real: await realpath(path) };
  } catch (error) {
    const parent = dirname(path);
    const real = parent === path ? path : join((await resolveLinks(parent)).real, basename(path));
    return { real, failure: error as NodeJS.ErrnoException };
  }
}

/** The resolution of a file system's timestamps, judging by one of them. */
export function tickMsOf(timeNs: bigint): number {
  return timeNs % 10_000_000n === 0n ? 2020 : 20;
}
