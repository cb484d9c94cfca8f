import { readdir, readFile } from "node:fs/promises";
import { join, resolve } from "node:path";
import { ROOT } from "./root.mjs";

const INTRODUCTION = `The commands in this folder include code from the packages below, each under its own licence.
They load OpenPGP.js (LGPL-3.0-or-later) from its own package, unchanged, where you may replace it.`;

async function describe(folder) {
  const { name, version, license } = JSON.parse(await readFile(join(folder, "package.json"), "utf8"));
  const files = (await readdir(folder)).filter((file) => /^(licen[cs]e|notice)/i.test(file));
  const texts = await Promise.all(files.map((file) => readFile(join(folder, file), "utf8")));
  if (!/^(MIT|ISC|Apache-2\.0|0BSD|BSD-[23]-Clause)$/.test(license)) {
    throw new Error(`${name} is under ${license}; check that it may be bundled, then list that licence here`);
  }
  return { title: `${name} ${version} (${license})`, text: texts.join("\n\n").trim() };
}

/** The licence notices of every package that put code into a bundle, from esbuild's account of it. */
export async function notices(metafile) {
  const inputs = Object.values(metafile.outputs).flatMap((output) => Object.keys(output.inputs));
  const folders = inputs.flatMap((input) => /^.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(input) ?? []);
  const titlesByText = new Map();
  for (const folder of [...new Set(folders)].sort()) {
    const { title, text } = await describe(resolve(ROOT, folder));
    titlesByText.set(text, [...(titlesByText.get(text) ?? []), title]);
  }
  const sections = [...titlesByText].map(
    ([text, titles]) =>
      `${titles.join("\n")}\n\n${text || "These packages name their licence and ship no text of it."}`,
  );
  return `${[INTRODUCTION, ...sections].join(`\n\n${"=".repeat(80)}\n`)}\n`;
}
