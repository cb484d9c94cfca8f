import { mkdir, symlink, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { ROOT } from "../../scripts/root.mjs";

export const SCRIPT = join(ROOT, "scripts/recover.sh");
export const COREUTILS = "base64 cat cut dd head ls mkdir mktemp rm sha256sum sort split tail tr wc".split(" ");

/**
 * Runs recover.sh with a PATH that has only the tools that it may use. Each of those that `spied` names records its
 * name and arguments, which is what ps would show.
 */
export async function withOnlyItsTools(box, shell, spied = ["gpg", "jq"], more = []) {
  const [tools, argumentLog] = [box.path("tools"), box.path("arguments")];
  await mkdir(tools);
  for (const tool of ["sh", "git", "gpg", "jq", ...COREUTILS, ...more]) {
    const real = await shell.output("sh", ["-c", 'command -v "$0"', tool]);
    const spy = `#!/bin/sh\necho "run ${tool}: $*" >>${argumentLog}\nexec ${real} "$@"\n`;
    await (spied.includes(tool)
      ? writeFile(join(tools, tool), spy, { mode: 0o755 })
      : symlink(real, join(tools, tool)));
  }
  async function recover(user, folder, target = box.path("recovered here"), ...more) {
    const result = await user.withEnv({ PATH: tools }).run("sh", [SCRIPT, folder, target, ...more]);
    return { ...result, repo: user.repo(target) };
  }
  return { recover, tools, argumentLog };
}
