// Spares each S3 command the parts of the AWS SDK that it would set up at start and never use.
// Where a later SDK no longer matches a pattern, its code is bundled as it is.
import { readFile } from "node:fs/promises";
import { build } from "esbuild";

/** esbuild takes a key that is computed from a constant for a side effect, and so keeps every operation's schema. */
async function withLiteralKeys({ path }) {
  const source = await readFile(path, "utf8");
  const declarations = source.matchAll(/^const (\w+) = ("[^"\\]*");$/gm);
  const texts = new Map(Array.from(declarations, ([, name, text]) => [name, text]));
  return { contents: source.replace(/\[(\w+)\]:/g, (key, name) => (texts.has(name) ? `[${texts.get(name)}]:` : key)) };
}

/** The browsers' class makes Node load its web streams, only to extend one. Our HTTP handler gives Node's streams. */
const withoutWebStreams = () => ({ contents: "export class ChecksumStream {}" });

/** esbuild puts all that the SDK's index files re-export into one chunk, however little of it an importer wants. */
async function bundledAlone({ path }, { platform, target, mainFields, conditions }) {
  const options = { platform, target, mainFields, conditions, bundle: true, format: "esm", write: false };
  const { outputFiles } = await build({ ...options, entryPoints: [path] });
  return { contents: outputFiles[0].text };
}

export const trimSdk = {
  name: "trim-sdk",
  setup(plugin) {
    plugin.onLoad({ filter: /@aws-sdk[\\/].*[\\/]schemas_\d+\.js$/ }, withLiteralKeys);
    plugin.onLoad({ filter: /@smithy[\\/].*[\\/]ChecksumStream\.browser\.js$/ }, withoutWebStreams);
    plugin.onLoad({ filter: /[\\/]sdk-basics\.ts$/ }, (file) => bundledAlone(file, plugin.initialOptions));
  },
};
