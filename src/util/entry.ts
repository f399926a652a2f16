import { fileURLToPath } from "node:url";

/**
 * The built file of a module that starts a thread or a process, from its path under `src/` with no extension. Node
 * cannot run the sources, so this leads into `dist/` even when the caller runs from `src/`, as it does under test.
 */
export function entryPath(module: string): string {
  return fileURLToPath(new URL(`../../dist/${module}.js`, import.meta.url));
}
