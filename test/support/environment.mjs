import { delimiter, dirname, join } from "node:path";
import { CREDENTIALS } from "./s3-double.mjs";

/** An environment that shares nothing with the caller's but its programs, and in which S3 is on loopback. */
export function isolatedEnv({ home, tmp, bin, endpoint }) {
  // PACKHORSE_TEST_PATH has other versions of git and gpg. They go before Node's folder, which may be /usr/bin.
  const folders = [bin, process.env.PACKHORSE_TEST_PATH, dirname(process.execPath), process.env.PATH];
  return {
    PATH: folders.filter(Boolean).join(delimiter),
    HOME: home,
    GNUPGHOME: join(home, ".gnupg"),
    TMPDIR: tmp,
    LC_ALL: "C",
    TZ: "UTC",
    GIT_CONFIG_NOSYSTEM: "1",
    GIT_TERMINAL_PROMPT: "0",
    AWS_ENDPOINT_URL: endpoint,
    AWS_ACCESS_KEY_ID: CREDENTIALS.accessKeyId,
    AWS_SECRET_ACCESS_KEY: CREDENTIALS.secretAccessKey,
    AWS_REGION: "us-east-1",
    AWS_EC2_METADATA_DISABLED: "true",
  };
}

export function gitConfig(name) {
  const identity = `[user]\n\tname = ${name}\n\temail = ${name}@example.com\n`;
  // A repack in the background would take packs away from under the test's next `git fsck`.
  const foreground = "[gc]\n\tautoDetach = false\n[maintenance]\n\tautoDetach = false\n";
  return `${identity}[init]\n\tdefaultBranch = main\n${foreground}`;
}
