// gpg as people have set it up.
import { describe, expect, test } from "vitest";
import { failureOf, fetchAll, freshFetch } from "../support/in-process.js";
import { box, configure, gpgVersion, refusalToFound, roundTrip, signerOf, teamVault } from "./support.js";

describe("a personal gpg.conf", async () => {
  const user = await box.user("tinkerer");
  const other = await user.generateKey({ email: "other@example.com" });

  test.each([
    ["formats", "armor\ntextmode\nemit-version\ncomment mine\nthrow-keyids\nuse-embedded-filename\ncompress-algo none"],
    ["other keys", `default-key ${other}\nlocal-user ${other}\nencrypt-to ${other}\nhidden-encrypt-to ${other}`],
    [
      "destinations",
      `output ${user.dir}/stray\nstatus-fd 1\nlog-file ${user.dir}/log\nverbose\nverbose\nenable-progress-filter`,
    ],
    ["algorithms", "personal-digest-preferences SHA1\ndigest-algo SHA1\npersonal-cipher-preferences 3DES\nrfc4880"],
    ["limits", "max-output 10\nno-tty\ninteractive\nask-cert-level\nrequire-cross-certification\nutf8-strings"],
    ["compliance", "openpgp\nno-auto-check-trustdb\ntrust-model tofu+pgp\ndefault-recipient-self"],
    ["signatures", "default-sig-expire 1d\nask-sig-expire\nsig-notation me@example.com=%k\nsig-policy-url about:blank"],
    [
      "listings",
      "keyid-format 0xlong\nwith-fingerprint\nwith-subkey-fingerprint\nwith-keygrip\nquiet\nbatch\ntrust-model always\n" +
        "list-options show-uid-validity show-unusable-subkeys\nexport-options export-minimal\nshow-session-key",
    ],
  ])("with its own %s", async (_, lines) => {
    await user.write(".gnupg/gpg.conf", `${lines}\n`);
    const { store, main } = await roundTrip(user);
    await user.write(".gnupg/gpg.conf", "");
    expect(await signerOf(user, store)).toContain(user.fingerprint);
    expect(await freshFetch(user.withEnv({ PACKHORSE_KEY: await user.secretKey() }), store)).toEqual({ main });
  });
});

test("a gpg.program that fails is blamed, and not the vault", async () => {
  const owner = await box.user("owner");
  const { store } = await teamVault(owner);
  const repo = await owner.init();
  const program = await repo.write("broken", "#!/bin/sh\necho 'gpg: out of order' >&2; exit 2", { mode: 0o755 });
  await repo.git("config", "gpg.program", program);
  expect(await failureOf(fetchAll(repo, store))).toMatchObject({
    code: "GPG_FAILED",
    message: expect.stringContaining("out of order"),
  });
});

test("keys in keyboxd, where gpg has one", async () => {
  const user = await box.user("modern", { key: false });
  await user.write(".gnupg/common.conf", "use-keyboxd\n");
  try {
    user.fingerprint = await user.generateKey();
    expect((await user.gpg("--list-keys")).includes("[keyboxd]")).toBe((await gpgVersion(user)) >= 203);
    await roundTrip(user);
    await user.git("config", "--global", "user.email", "nobody@example.com");
    expect((await refusalToFound(user)).code).toBe("KEY_NOT_FOUND");
  } finally {
    await user.run("gpgconf", ["--kill", "all"]);
  }
});

test("gpg in another language", async () => {
  const user = (await box.user("german")).withEnv({ LC_ALL: "C.UTF-8", LANGUAGE: "de" });
  await roundTrip(user);
  await user.git("config", "--global", "user.email", "nobody@example.com");
  expect((await refusalToFound(user)).code).toBe("KEY_NOT_FOUND");
});

test("an agent that is not running is not taken for a missing key", async () => {
  const user = await box.user("agentless");
  const { store } = await roundTrip(user);
  await configure(user, { gpg: "no-autostart" });
  for (const error of [await refusalToFound(user), await failureOf(freshFetch(user, store))])
    expect(error).toMatchObject({ code: "GPG_FAILED", message: expect.stringMatching(/agent running/) });
});
