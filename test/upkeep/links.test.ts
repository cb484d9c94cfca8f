import { existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { ROOT } from "../../scripts/root.mjs";

const pagesIn = (folder) =>
  readdirSync(join(ROOT, folder))
    .filter((name) => name.endsWith(".md"))
    .map((name) => join(folder, name));
const PAGES = [...pagesIn("."), ...pagesIn("docs")];

const proseOf = (page) => readFileSync(join(ROOT, page), "utf8").replace(/^ *```[\s\S]*?^ *```$/gm, "");

/** The anchors that GitHub gives a page's headings, and those that the page sets itself. */
function anchorsOf(page) {
  const prose = proseOf(page);
  const anchors = Array.from(prose.matchAll(/<a id="([^"]+)">/g), ([, id]) => id);
  for (const [, title] of prose.matchAll(/^#+ (.*)$/gm)) {
    const slug = title
      .toLowerCase()
      .replace(/[^\p{L}\p{N}_ -]/gu, "")
      .replaceAll(" ", "-");
    let anchor = slug;
    for (let repeat = 1; anchors.includes(anchor); repeat++) anchor = `${slug}-${repeat}`;
    anchors.push(anchor);
  }
  return anchors;
}
const ANCHORS = new Map(PAGES.map((page) => [page, anchorsOf(page)]));

function linksOf(page) {
  const targets = Array.from(
    proseOf(page)
      .replace(/`[^`\n]*`/g, "")
      .matchAll(/\]\(([^)\s]+)\)/g),
    ([, target]) => target,
  );
  return targets
    .filter((target) => !/^[a-z]+:/.test(target))
    .map((target) => {
      const [path, anchor] = target.split("#");
      return { target, anchor, file: path ? join(dirname(page), path) : page };
    });
}

test.each(PAGES)("every link in %s leads to a file and a heading that exist", (page) => {
  const resolves = ({ file, anchor }) =>
    existsSync(join(ROOT, file)) && (!anchor || ANCHORS.get(file)?.includes(anchor));
  expect(linksOf(page).flatMap((link) => (resolves(link) ? [] : link.target))).toEqual([]);
});

test("the README links to every other page", () => {
  const linked = ["README.md", ...linksOf("README.md").map(({ file }) => file)];
  expect(PAGES.filter((page) => !linked.includes(page))).toEqual([]);
});

test("every path of this repository that a page names exists", () => {
  const missing = PAGES.flatMap((page) => {
    const paths = readFileSync(join(ROOT, page), "utf8").match(
      /(?<=[` ])(?:src|test|scripts|bench|\.ci)\/[\w./-]*[\w/](?=[`\s])/g,
    );
    return (paths ?? []).filter((path) => !existsSync(join(ROOT, path))).map((path) => `${page}: ${path}`);
  });
  expect(missing).toEqual([]);
});
