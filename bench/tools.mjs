// How each tool pushes, clones and fetches. `prepare` gives the URL of a new, empty remote.
import { readdirSync } from "node:fs";

const JARS =
  /^(org\.eclipse\.jgit.*|args4j|javaewah|jsch|jzlib|slf4j-(api|nop)|http(client|core)|commons-(compress|logging))\.jar$/;

const throughGit = {
  push: () => ["git", ["push", "--quiet", "origin", "main"]],
  clone: (url, folder) => ["git", ["clone", "--quiet", "--branch=main", url, folder]],
  fetch: () => ["git", ["fetch", "--quiet", "origin"]],
};

function jgit({ box, user }, ...args) {
  const jars = readdirSync("/usr/share/java").filter((name) => JARS.test(name));
  const proxy = ["-Dhttp.proxyHost=127.0.0.1", `-Dhttp.proxyPort=${box.proxy.port}`];
  const classPath = jars.map((name) => `/usr/share/java/${name}`).join(":");
  return ["java", [`-Duser.home=${user.dir}`, ...proxy, "-cp", classPath, "org.eclipse.jgit.pgm.Main", ...args]];
}

export const TOOLS = {
  packhorse: {
    ...throughGit,
    needs: [],
    prepare: async ({ box }) => (await box.store("s3")).url,
  },

  gcrypt: {
    ...throughGit,
    needs: [
      ["/usr/bin/git-remote-gcrypt", "git-remote-gcrypt"],
      ["/usr/bin/rclone", "rclone"],
    ],
    async prepare({ box, user }) {
      const settings = ["type = s3", "provider = Ceph", "env_auth = true", "no_check_bucket = true"];
      await user.write(
        ".config/rclone/rclone.conf",
        ["[store]", ...settings, `endpoint = ${box.proxy.url}`, ""].join("\n"),
      );
      await user.git("config", "--global", "gcrypt.participants", user.fingerprint);
      await user.git("config", "--global", "gcrypt.publish-participants", "true");
      const { bucket, prefix } = await box.store("s3");
      return `gcrypt::rclone://store:${bucket}/${prefix}`;
    },
  },

  jgit: {
    needs: [["/usr/share/java/org.eclipse.jgit.pgm.jar", "jgit-cli"]],
    async prepare({ box, user }) {
      const { AWS_ACCESS_KEY_ID: id, AWS_SECRET_ACCESS_KEY: secret } = user.env;
      // The proxy takes BUCKET.s3.test; without this domain JGit would go to Amazon.
      await user.write(".jgit-s3", `accesskey = ${id}\nsecretkey = ${secret}\ndomain = s3.test\n`);
      const { bucket, prefix } = await box.store("s3");
      return `amazon-s3://.jgit-s3@${bucket}/${prefix}`;
    },
    push: (lab) => jgit(lab, "push", "origin", "refs/heads/main:refs/heads/main"),
    clone: (url, folder, lab) => jgit(lab, "clone", "--quiet", "--branch", "main", url, folder),
    fetch: (lab) => jgit(lab, "fetch", "origin"),
  },

  git: {
    ...throughGit,
    needs: [],
    // With file:// git sends a pack, as it would to a server; a plain path would be cloned by hard links.
    prepare: async ({ user }) => `file://${(await user.init("--bare")).dir}`,
  },
};
