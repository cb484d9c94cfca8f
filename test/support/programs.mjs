import { existsSync } from "node:fs";
import { join } from "node:path";
import { ROOT } from "../../scripts/root.mjs";

/** The folder that has the programs of one line of .ci/conda-packages. */
export function programsOf(name) {
  const prefix = join(ROOT, ".programs", name);
  if (!existsSync(join(prefix, "installed"))) throw new Error(`${prefix} is missing. Run .ci/install-programs`);
  return join(prefix, "bin");
}
