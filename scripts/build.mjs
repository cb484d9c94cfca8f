// Builds dist/: the library in lib/, the commands in bin/.
import { execFileSync } from "node:child_process";
import { rm } from "node:fs/promises";
import { join } from "node:path";
import { bundleCommands } from "./bundle.mjs";
import { ROOT } from "./root.mjs";

await rm(join(ROOT, "dist"), { recursive: true, force: true });
execFileSync(join(ROOT, "node_modules/.bin/tsc"), { cwd: ROOT, stdio: "inherit" });
await bundleCommands(join(ROOT, "dist/bin"));
