// Debian's JGit 4.11 and the SDK read each other's bundles. Its command line writes none, so a small program does.
import { readdirSync } from "node:fs";
import { writeFile } from "node:fs/promises";
import { expect, test } from "vitest";
import { BundleWriter } from "../../src/index.js";
import { fetchInto, opened } from "../sdk/support.js";
import { sandbox } from "../support/index.js";

const box = await sandbox();
const owner = await box.user("owner", { key: false });
const jars = readdirSync("/usr/share/java").filter((name) =>
  /^(?:org\.eclipse\.jgit|javaewah|jsch|slf4j-(?:api|nop))\.jar$/.test(name),
);
const program = await owner.write(
  "Bundles.java",
  `import java.io.*;
   import org.eclipse.jgit.api.Git;
   import org.eclipse.jgit.lib.*;
   import org.eclipse.jgit.revwalk.RevWalk;
   import org.eclipse.jgit.transport.*;

   class Bundles {
     public static void main(String[] args) throws Exception {
       Git git = Git.open(new File("."));
       Repository repository = git.getRepository();
       for (int i = 0; i < 2; i++) git.fetch().setRemote(args[i]).setRefSpecs(new RefSpec("refs/heads/*:refs/heads/*")).call();
       for (int i = 0; i < 2; i++) {
         BundleWriter writer = new BundleWriter(repository);
         writer.include("refs/heads/main", repository.resolve(i == 0 ? "main~1" : "main"));
         if (i == 1) writer.assume(new RevWalk(repository).parseCommit(repository.resolve("main~1")));
         try (OutputStream out = new FileOutputStream(args[2 + i])) { writer.writeBundle(NullProgressMonitor.INSTANCE, out); }
       }
     }
   }`,
);

test("a whole and an incremental bundle go to JGit, and come back as JGit writes them", async () => {
  const [source, theirs, back] = [await owner.init(), await owner.init("--bare"), await owner.init("--bare")];
  const ids = [await source.commit(), await source.commit()];
  const files = [0, 1, 2, 3].map(() => box.path("bundle"));
  for (const [index, id] of ids.entries()) {
    const writer = new BundleWriter(await opened(source));
    writer.include("refs/heads/main", id);
    if (index > 0) writer.assume(ids[0]);
    await writeFile(files[index], writer.stream());
  }
  const classPath = jars.map((name) => `/usr/share/java/${name}`).join(":");
  await theirs.output("java", [
    "-XX:TieredStopAtLevel=1",
    `-Duser.home=${owner.dir}`,
    "-cp",
    classPath,
    program,
    ...files,
  ]);
  await expect(fetchInto(back, files[3], ["main:main"])).rejects.toMatchObject({ code: "MISSING_PREREQUISITES" });
  for (const file of files.slice(2)) await fetchInto(back, file, ["main:main"]);
  for (const repo of [theirs, back]) {
    expect(await repo.rev("main")).toBe(ids[1]);
    await repo.fsck();
  }
});
