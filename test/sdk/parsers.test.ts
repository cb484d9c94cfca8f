import { readFileSync } from "node:fs";
import { inspect } from "node:util";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { BundleFetchConnection, RefSpec, URIish } from "../../src/index.js";

const FUZZ = { seed: 20261221, numRuns: 2000 };
const textOf = (...pieces) => fc.array(fc.constantFrom(...pieces), { maxLength: 10 }).map((all) => all.join(""));
const NONE = { scheme: null, user: null, pass: null, host: null, port: null };
const partsOf = ({ scheme, user, pass, host, port, path, rawPath }) => ({
  scheme,
  user,
  pass,
  host,
  port,
  path,
  rawPath,
});

/** The result of `parse`, or null if it threw an error with `code`. */
function attempt(parse, code) {
  try {
    return parse();
  } catch (error) {
    expect(error.code, error.stack).toBe(code);
    return null;
  }
}

describe("URIish", () => {
  /** JGit's answers, for a range of inputs. */
  const cases = JSON.parse(readFileSync(new URL("../fixtures/uri-cases.json", import.meta.url), "utf8"));
  /** Where JGit gives up and takes the whole text as a path, password included. */
  const differences = {
    "HTTPS://example.com/repo": { scheme: "HTTPS", host: "example.com", path: "/repo" },
    "https://dana:@example.com/repo": { scheme: "https", user: "dana", host: "example.com", path: "/repo" },
    "ssh://[2001:DB8::7]/repo": { scheme: "ssh", host: "[2001:DB8::7]", path: "/repo" },
    "dana@[2001:db8::7]:repo": { user: "dana", host: "[2001:db8::7]", path: "repo" },
    "file://files.example.com:/E:/code": { scheme: "file", host: "files.example.com", path: "E:/code" },
    "ssh://example.com:team/repo": { error: true },
    "amazon-s3://KEYID:se/cret@example-bucket/repo.git": { error: true },
  };

  test.each(cases)("$input", ({ input, ...jgit }) => {
    const { error, ...parts } = differences[input] ?? jgit;
    const uri = attempt(() => URIish.parse(input), "INVALID_URI");
    expect(uri && partsOf(uri)).toEqual(error ? null : { ...NONE, rawPath: parts.path, ...parts });
    if (uri) expect(partsOf(URIish.parse(uri.toPrivateString()))).toEqual(partsOf(uri));
  });

  test.each(["https://me:hunter2@host/x", "https://:hunter2@host/x", "me:hunter2@host:x"])(
    "%s keeps its password",
    (text) => {
      const uri = URIish.parse(text);
      expect([`${uri}`, JSON.stringify(uri), inspect(uri, { showHidden: true })].join()).not.toContain("hunter2");
      expect(uri.toPrivateString()).toBe(text);
    },
  );

  test.each([" https://me:hunter2@host/x", "hg::https://me:hunter2@host/x"])("so does the near miss %j", (text) => {
    expect(`${URIish.parse(text)}`).not.toContain("hunter2");
  });

  test.each([
    ["https://host/team/tools.git", "tools"],
    ["ssh://me@host:22/team/tools.git//", "tools"],
    ["me@host:tools.git.git", "tools.git"],
    ["/srv/tools/.git/", "tools"],
    ["/srv/tools.git/.git", "tools.git"],
    ["file:///srv/my%20tools.bundle", "my tools"],
    ["https://host/tools.bundle.git", "tools"],
    ["tools.git.bundle", "tools.git"],
    ["s3://profile@bucket", "bucket"],
    ["https://me:hunter2@host/", "host"],
    ["hg::https://me:hunter2@host", "host"],
    ["ssh://host/.git", ""],
    ["/", null],
    ["file:///", null],
    [".git", null],
    ["//", null],
  ])("the humanish name of %s is %j", (text, name) => {
    expect(attempt(() => URIish.parse(text).getHumanishName(), "INVALID_URI")).toBe(name);
  });

  test("any text parses and prints, or is INVALID_URI; a password never shows", () => {
    const noise = textOf(
      "a",
      "ssh://",
      "file:",
      "/",
      ":",
      "@",
      "%",
      "%41",
      "[",
      "]",
      "::1",
      "22",
      "~",
      "\\",
      "\n",
      "é",
      "\udc80",
    );
    fc.assert(
      fc.property(noise, noise, (text, rest) => {
        expect(attempt(() => URIish.parse(text).toPrivateString(), "INVALID_URI")).not.toBe("");
        let shown = "";
        try {
          shown = `${URIish.parse(`https://me:hunter2@host${rest}`)}`;
        } catch (error) {
          shown = error.message;
        }
        expect(shown).not.toContain("hunter2");
      }),
      FUZZ,
    );
  });
});

describe("RefSpec", () => {
  test.each([
    ["+refs/heads/*:refs/remotes/o/*", "refs/heads/a/b", "+refs/heads/a/b:refs/remotes/o/a/b"],
    ["refs/heads/x*y:refs/z/*-", "refs/heads/x$&y", "refs/heads/x$&y:refs/z/$&-"],
    ["refs/heads/a*a:refs/z/*", "refs/heads/a", null],
    ["main:other", "main", "main:other"],
    ["main", "refs/heads/main", null],
    ["^refs/pull/*", "refs/pull/1", "^refs/pull/1"],
  ])("%s expands %s", (text, name, expanded) => {
    const spec = RefSpec.parse(text);
    expect(spec.matchSource(name)).toBe(expanded !== null);
    expect(spec.expandFromSource(name)?.toString() ?? null).toBe(expanded);
  });

  test("tells its kinds apart", () => {
    expect(RefSpec.parse(":gone")).toMatchObject({ source: null, destination: "gone", force: false });
    expect(RefSpec.parse("HEAD~2^{}:refs/heads/x").source).toBe("HEAD~2^{}");
    expect([":", "+:", ":x", "x"].map((text) => RefSpec.parse(text).isMatching())).toEqual([true, true, false, false]);
    expect(["^x", "x"].map((text) => RefSpec.parse(text).isNegative())).toEqual([true, false]);
    expect(RefSpec.parse("a/*:b/*").expandFromDestination("b/c").source).toBe("a/c");
  });

  test.each(["", "+", "a/*:b", "a:b/*", "a/*/*:b/*/*", "^a:b", "+^a", "a:b..c", "/a:b", "a//b", "a b", "a\n:b", ":*"])(
    "%j is refused",
    (text) => expect(attempt(() => RefSpec.parse(text), "INVALID_REFSPEC")).toBeNull(),
  );

  test("any text is INVALID_REFSPEC, or prints as a spec that means the same", () => {
    fc.assert(
      fc.property(textOf("refs/", "a", "*", ":", "+", "^", "/", ".", "@", "~1", " ", "\0", "\udc80"), (text) => {
        const spec = attempt(() => RefSpec.parse(text), "INVALID_REFSPEC");
        if (spec) expect(RefSpec.parse(`${spec}`)).toEqual(spec);
      }),
      FUZZ,
    );
  });
});

describe("a bundle's header", () => {
  const [id, long] = ["1".repeat(40), "2".repeat(64)];
  const header = `# v2 git bundle\n-${id} subject\n-${id}\n${id} refs/heads/é\n${id} HEAD\n\n`;
  async function* pieces(bytes, size) {
    for (let at = 0; at < bytes.length; at += size) yield bytes.subarray(at, at + size);
  }
  const read = (source) =>
    BundleFetchConnection.open(null, source).then(
      (connection) => ({ refs: connection.getRefs(), prerequisites: connection.getPrerequisites() }),
      (error) => error.code ?? error,
    );

  test("is read whole or a byte at a time, and is BAD_BUNDLE if cut anywhere", async () => {
    const bytes = Buffer.from(header);
    const refs = ["refs/heads/é", "HEAD"].map((name) => ({ name, objectId: id }));
    for (const source of [bytes, pieces(bytes, 1)]) expect(await read(source)).toEqual({ refs, prerequisites: [id] });
    for (let end = 0; end < bytes.length; end++) expect(await read(bytes.subarray(0, end))).toBe("BAD_BUNDLE");
  });

  test.each([
    ["a ref twice", `# v2 git bundle\n${id} HEAD\n${id} HEAD\n\n`],
    ["a long id in version 2", `# v2 git bundle\n${long} HEAD\n\n`],
    ["a name that leaves refs/", `# v2 git bundle\n${id} refs/../config\n\n`],
    ["a filter", `# v3 git bundle\n@object-format=sha1\n@filter=blob:none\n${id} HEAD\n\n`],
    ["a change of format halfway", `# v3 git bundle\n${id} HEAD\n@object-format=sha256\n\n`],
  ])("with %s is refused", async (_, text) => expect(await read(Buffer.from(text))).toBe("BAD_BUNDLE"));

  test.each([
    ["zeros", "", "\0".repeat(4096)],
    ["one line", "# v2 git bundle\n", "x".repeat(4096)],
    ["prerequisites", "# v2 git bundle\n", `-${id}\n`.repeat(100)],
    ["capabilities", "# v3 git bundle\n", "@object-format=sha1\n"],
  ])("of endless %s is given up, and its source closed", async (_, start, repeated) => {
    let [sent, closed] = [0, false];
    async function* endless() {
      try {
        for (yield Buffer.from(start); ; sent += repeated.length) yield Buffer.from(repeated);
      } finally {
        closed = true;
      }
    }
    expect(await read(endless())).toBe("BAD_BUNDLE");
    expect(sent).toBeLessThan(2 ** 21);
    expect(closed).toBe(true);
  });

  test("garbled in any way gives refs or BAD_BUNDLE, however it is split", async () => {
    const edits = fc.array(fc.tuple(fc.integer({ min: 1, max: header.length }), fc.nat(255)), { maxLength: 4 });
    await fc.assert(
      fc.asyncProperty(edits, fc.integer({ min: 1, max: 64 }), async (changes, size) => {
        const bytes = Buffer.from(header);
        for (const [at, value] of changes) bytes[at] = value;
        const whole = await read(bytes);
        expect(whole === "BAD_BUNDLE" || Array.isArray(whole.refs)).toBe(true);
        expect(await read(pieces(bytes, size))).toEqual(whole);
      }),
      { ...FUZZ, numRuns: 500 },
    );
  });
});
