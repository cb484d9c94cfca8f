import { mkdir, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { encodeText, joinLines } from "../../support/text.js";
import type { ObjectFormat } from "../names.js";

export interface GitDirectoryContent {
  readonly objectFormat: ObjectFormat;
  readonly refs?: Iterable<readonly [name: string, id: string]>;
  readonly shallow?: ReadonlySet<string>;
  /** Config files to take settings from. */
  readonly includes?: readonly string[];
  /** Lines to add to its config. */
  readonly settings?: readonly string[];
}

/** Makes an empty folder a bare repository. `git init` would bring in the user's templates, hooks and defaults. */
export async function writeGitDirectory(path: string, content: GitDirectoryContent): Promise<void> {
  const { objectFormat, refs = [], shallow, includes = [], settings = [] } = content;
  const write = (name: string, lines: Iterable<string>): Promise<void> =>
    writeFile(join(path, name), encodeText(joinLines(lines)));
  await mkdir(join(path, "objects", "pack"), { recursive: true });
  await mkdir(join(path, "refs"));
  await write("HEAD", ["ref: refs/heads/none"]);
  await write("config", [
    ...includes.map((file) => `[include]\npath = ${quoteConfig(file)}`),
    "[core]\nrepositoryformatversion = 1\nbare = true\nhooksPath = /dev/null\nlogAllRefUpdates = false",
    // Hooks that git config defines are not in the hooks folder. They must not hear of refs that exist only here.
    '[hook "reference-transaction"]\nenabled = false',
    `[extensions]\nobjectFormat = ${objectFormat}`,
    ...settings,
  ]);
  await write(
    "packed-refs",
    Array.from(refs, ([name, id]) => `${id} ${name}`),
  );
  if (shallow?.size) await write("shallow", shallow);
}

export function quoteConfig(value: string): string {
  return `"${value.replace(/["\\]/g, "\\$&").replaceAll("\n", "\\n")}"`;
}
