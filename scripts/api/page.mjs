// Renders the public API as the Markdown of docs/api.md.
import { typesNamedBy } from "./declarations.mjs";

const INTRODUCTION = `# API reference

This page lists everything that the package exports. [The SDK](sdk.md) is the guide to read first, and the
[glossary](glossary.md) defines the terms. \`npm run api\` writes the page from the doc comments in the source, so make
changes there.`;

/** The sections, in order. An export goes to the first that matches the path of its source file. */
const TOPICS = [
  ["Transports", /^transport\/(?!storage|plugins|protocol|registry|refs|remote|fetch|push|connection)/],
  ["Fetching and pushing", /^transport\/(fetch|push|connection)/],
  ["Refs, URLs and settings", /^transport\/(refs|remote)|^git\/refs/],
  ["Upkeep", /upkeep|^layouts/],
  ["Repositories", /^git\//],
  ["Bundles", /^bundle\//],
  ["Keys", /^crypto\//],
  ["Protocols and stores", /^protocols\/|^transport\//],
  ["Conformance suites", /^testing\//],
  ["Errors", /errors$/],
  ["Common types", /./],
];

const anchor = (...names) =>
  names
    .map((name) =>
      name
        .toLowerCase()
        .replace(/[^\w -]/g, "")
        .replaceAll(" ", "-"),
    )
    .join("-");
const link = (text, ...names) => `[\`${text}\`](#${anchor(...names)})`;
const fenced = (code) => `\`\`\`ts\n${code}\n\`\`\``;
const paragraphs = (...texts) => texts.flat().filter(Boolean).join("\n\n");
const listed = (label, items) => (items.length > 0 ? `${label} ${items.join(", ")}.` : "");

/** The page, and the links in doc comments that lead to no export. */
export function renderPage(exports) {
  const brokenLinks = [];

  /** The exports that one extends or implements, nearest first. */
  function ancestorsOf({ kind, head }) {
    if (!/^(class|interface)$/.test(kind)) return [];
    const names = head.replace(/<(?:[^<>]|<[^<>]*>)*>/g, "").split(/\W+/);
    const parents = names.slice(names.indexOf(kind) + 2).flatMap((name) => exports.get(name) ?? []);
    return [...new Set([...parents, ...parents.flatMap(ancestorsOf)])];
  }

  const ownerOf = (candidates, name) => candidates.find(({ members }) => members.some((one) => one.name === name));

  function resolve(target, text, within) {
    const [first, second] = target.split(/[.#]/);
    const scope = second ? exports.get(first) : within;
    const owner = scope && ownerOf([scope, ...ancestorsOf(scope)], second ?? first);
    if (owner) return link(text, owner.name, second ?? first);
    if (exports.has(target)) return link(text, target);
    brokenLinks.push(`${within.name} links to ${target}, which is not exported.`);
    return text;
  }

  const prose = (comment, within) =>
    comment
      .replace(/\{@link ([\w.#]+)[ |]*([^}]*)\}/g, (_, target, text) => resolve(target, text || target, within))
      .replace(/\bdocs\/([\w-]+\.md)/g, "[$1]($1)")
      .replace(/^@param (\w+) (.*?)\.?$(?!\n[^@])/gm, "\nParameter `$1`: $2.")
      .replace(/^@param (\w+) /gm, "\nParameter `$1`: ")
      .replace(/^@(\w)(\w+)\s/gm, (_, initial, rest) => `\n${initial.toUpperCase()}${rest}: `)
      .trim();

  function renderMember({ name, code, comment }, index, within) {
    const first = within.members.findIndex((one) => one.name === name) === index;
    const mark = first ? `<a id="${anchor(within.name, name)}"></a>` : "";
    const origin = name !== "constructor" && ownerOf(ancestorsOf(within), name);
    const text = prose(comment, within) || (origin ? `See ${link(`${origin.name}.${name}`, origin.name, name)}.` : "");
    const signature = /[\n`]/.test(code) ? `\`${name}\`\n\n${fenced(code)}` : `\`${code.replace(/;$/, "")}\``;
    return `- ${mark}${paragraphs(signature, text).replace(/\n(?=.)/g, "\n  ")}`;
  }

  function renderInherited(one) {
    const seen = new Set(["constructor", ...one.members.map(({ name }) => name)]);
    return ancestorsOf(one).map((ancestor) => {
      const names = ancestor.members.map(({ name }) => name).filter((name) => !seen.has(name) && seen.add(name));
      const links = names.map((name) => link(name, ancestor.name, name));
      return listed(`Inherited from ${link(ancestor.name, ancestor.name)}:`, links);
    });
  }

  function renderExport(one) {
    const types = [...typesNamedBy(one)].filter((name) => name !== one.name && exports.has(name)).sort();
    return paragraphs(
      `### ${one.name}`,
      prose(one.comment, one),
      fenced(one.head),
      one.entries.join() !== "git-packhorse" && `Import it from \`${one.entries.join("` or `")}\`.`,
      one.typeOnly && "Only its type is exported.",
      one.members.map((member, index) => renderMember(member, index, one)),
      renderInherited(one),
      listed(
        "See also",
        types.map((name) => link(name, name)),
      ),
    );
  }

  const sorted = [...exports.values()].sort((left, right) => (anchor(left.name) < anchor(right.name) ? -1 : 1));
  const topicOf = ({ file }) => TOPICS.find(([, pattern]) => pattern.test(file))[0];
  const sections = TOPICS.map(([title]) => [title, sorted.filter((one) => topicOf(one) === title)]).filter(
    ([, found]) => found.length > 0,
  );
  const index = sections.map(([title, found]) =>
    listed(
      `- **${title}:**`,
      found.map(({ name }) => link(name, name)),
    ),
  );
  // A section's title must not take the anchor of an export with the same name.
  const heading = (title) => (exports.has(title) ? `## ${title} API` : `## ${title}`);
  const body = sections.flatMap(([title, found]) => [heading(title), ...found.map(renderExport)]);
  return { page: `${paragraphs(INTRODUCTION, "## Index", index.join("\n"), body)}\n`, brokenLinks };
}
