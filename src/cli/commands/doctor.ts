import { access, constants } from "node:fs/promises";
import { delimiter, join } from "node:path";
import { requireSupportedGit } from "../../git/version.js";
import type { Site } from "../../layouts/shared/context.js";
import { Checkup, checkOwnKey, checkRemote, type Finding, skipped } from "../../layouts/vault/upkeep/doctor.js";
import type { StorageTransport } from "../../protocols/storage.js";
import type { Settings } from "../../transport/remote/settings.js";
import { type Call, type CommandSpec, EXIT, type Report } from "./command.js";
import { openRemote } from "./remote.js";

const HELPERS = ["git-remote-s3", "git-remote-packhorse"];

export const doctor: CommandSpec = {
  name: "doctor",
  operands: "[remote]",
  summary: "check the set-up, and say how to mend it",
  description:
    "Check git, the remote helpers, the settings, gpg and your key; with a remote also credentials, permissions, " +
    "the vault and conditional writes. Each failure comes with its remedy, and makes the exit code 3. It writes " +
    "nothing but the store's probe file.",
  examples: ["doctor", "doctor origin", "doctor s3://bucket/project"],
  async run(call: Call): Promise<Report> {
    const checkup = new Checkup();
    await checkup.run("git", checkGit);
    await checkup.run("helpers", checkHelpers);
    await checkSite(checkup, call.operands[0], call);
    const { checks } = checkup;
    const healthy = checks.every(({ status }) => status !== "failed");
    const lines = checks.map(({ name, status, message, code }) => {
      const text = `${message}${code ? ` [${code}]` : ""}`.replaceAll("\n", `\n${" ".repeat(18)}`);
      return `${(status === "failed" ? "FAILED" : status).padEnd(9)}${name.padEnd(9)}${text}`;
    });
    return { data: { healthy, checks }, lines, exitCode: healthy ? EXIT.ok : EXIT.problem };
  },
};

async function checkSite(checkup: Checkup, remote: string | undefined, call: Call): Promise<void> {
  const opened: { transport?: StorageTransport; site?: Site } = {};
  try {
    await checkup.run(remote === undefined ? "settings" : "remote", async () => {
      // Keys and settings need a site. A folder serves for that, and is never touched.
      opened.transport = await openRemote(remote ?? "dir:///nowhere", call);
      opened.site = await opened.transport.openSite();
      return remote === undefined ? "git config and plug-ins are in order" : `${opened.site.uri}`;
    });
    const { site } = opened;
    if (!site && remote !== undefined) return await checkSite(checkup, undefined, call);
    if (!site) return;
    // JGit's URLs have only one layout, so an empty place there gets no probe.
    const settings: Settings = site.uri.scheme === "amazon-s3" ? { ...site.settings, layout: "walk" } : site.settings;
    await checkup.run("keyring", () => checkKeyring(site));
    await (remote === undefined
      ? checkup.run("key", () => checkOwnKey(site))
      : checkRemote(checkup, { ...site, settings }));
  } finally {
    await opened.transport?.close();
  }
}

async function checkGit(): Promise<Finding> {
  return `version ${await requireSupportedGit(process.env)}`;
}

async function checkHelpers(): Promise<Finding> {
  const folders = (process.env.PATH ?? "").split(delimiter);
  const missing: string[] = [];
  for (const helper of HELPERS) {
    const tries = folders.map((folder) => access(join(folder, helper), constants.X_OK));
    await Promise.any(tries).catch(() => missing.push(helper));
  }
  if (missing.length === 0) return `${HELPERS.join(" and ")} are on the PATH`;
  return {
    status: "failed",
    message: `git cannot find ${missing.join(" or ")}. Put the folder that npm installs commands to on the PATH.`,
  };
}

async function checkKeyring(site: Site): Promise<Finding> {
  const { settings, env } = site;
  if (settings.gpg === false) return skipped("gpg=false, so no key is needed");
  const keys = await (await site.getKeyring()).findSecretKeys(undefined, site);
  const source = settings.keyFile ? "the key file" : env.PACKHORSE_KEY?.trim() ? "PACKHORSE_KEY" : "gpg";
  return `${source} works; secret keys: ${keys.length}`;
}
