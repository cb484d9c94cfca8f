// In an ES module bundle, esbuild gives CommonJS packages such as the AWS SDK a `require` that fails even for Node's own
// modules, unless there is a global one. Without a bundler, and in any other bundle, this file does nothing.
import { createRequire } from "node:module";

try {
  if (typeof require === "function") require("node:os");
} catch {
  globalThis.require ??= createRequire(import.meta.url);
}
