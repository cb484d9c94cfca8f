import { readFile } from "node:fs/promises";

/**
 * An esbuild plug-in that lets it drop the schemas of the hundred S3 operations that we never call. Their keys are
 * computed from constants, which esbuild must take for side effects, so it puts each constant's text in its place.
 */
export const shakeSdkSchemas = {
  name: "sdk-schemas",
  setup(plugin) {
    plugin.onLoad({ filter: /@aws-sdk[\\/].*[\\/]schemas_\d+\.js$/ }, async ({ path }) => {
      const source = await readFile(path, "utf8");
      const declarations = source.matchAll(/^const (\w+) = ("[^"\\]*");$/gm);
      const texts = new Map(Array.from(declarations, ([, name, text]) => [name, text]));
      return {
        contents: source.replace(/\[(\w+)\]:/g, (key, name) => (texts.has(name) ? `[${texts.get(name)}]:` : key)),
      };
    });
  },
};
