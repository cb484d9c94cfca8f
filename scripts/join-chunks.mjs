// esbuild makes a chunk for each set of importers, so one command would load dozens, each at a price of its own.
// This joins the chunks that are loaded together anyway.
import { basename } from "node:path";
import { build } from "esbuild";

/** The chunks that hold `sources`, after all that those import at once. */
function chunksBehind(sources, outputs) {
  const found = new Set();
  function visit(path) {
    if (found.has(path)) return;
    for (const { path: next, kind, external } of outputs[path].imports)
      if (kind === "import-statement" && !external) visit(next);
    found.add(path);
  }
  for (const source of sources) {
    const paths = Object.keys(outputs).filter(
      (path) => outputs[path].entryPoint === source || source in outputs[path].inputs,
    );
    if (paths.length === 0) throw new Error(`${source} is in no chunk; correct GROUPS in scripts/bundle.mjs`);
    paths.forEach(visit);
  }
  // A command's own file runs it, and so stays apart.
  return [...found].map((path) => `./${basename(path)}`).filter((name) => name.startsWith("./chunk-"));
}

/**
 * Gives the ES modules to write, by file name. A group exports each of its chunks as a namespace, which other files
 * import as `./GROUP.js#CHUNK`. A chunk belongs to the first group that needs it, so groups never import in a circle.
 * @param groups source files by the name of their group
 */
export async function joinChunks({ outputFiles, metafile }, groups, options) {
  const texts = new Map(outputFiles.map(({ path, text }) => [`./${basename(path)}`, text]));
  const groupOf = new Map();
  for (const [group, sources] of Object.entries(groups)) {
    for (const chunk of chunksBehind(sources, metafile.outputs)) if (!groupOf.has(chunk)) groupOf.set(chunk, group);
  }
  const addressOf = (chunk) => (groupOf.has(chunk) ? `./${groupOf.get(chunk)}.js#${basename(chunk, ".js")}` : chunk);

  async function link(contents, members = []) {
    function setup(plugin) {
      plugin.onResolve({ filter: /^/ }, ({ path, kind }) =>
        members.includes(path) && kind === "import-statement"
          ? { path, namespace: "chunk" }
          : { path: addressOf(path), external: true },
      );
      plugin.onLoad({ filter: /^/ }, ({ path }) => ({ contents: texts.get(path) }));
    }
    const plugins = [{ name: "chunks", setup }];
    const result = await build({ ...options, stdin: { contents }, bundle: true, format: "esm", write: false, plugins });
    return result.outputFiles[0].text;
  }

  const joined = Object.keys(groups).map(async (group) => {
    const members = [...groupOf.keys()].filter((chunk) => groupOf.get(chunk) === group);
    const index = members.map((chunk) => `export * as "${basename(chunk, ".js")}" from "${chunk}";`);
    return [`${group}.js`, await link(index.join("\n"), members)];
  });
  const single = [...texts]
    .filter(([chunk]) => !groupOf.has(chunk))
    .map(async ([chunk, text]) => [basename(chunk), await link(text)]);
  return new Map(await Promise.all([...joined, ...single]));
}
