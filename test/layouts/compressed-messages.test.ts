import { randomBytes } from "node:crypto";
import { buffer } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { describe, expect, test } from "vitest";
import { OpenPgpKeyring } from "../../src/index.js";
import { sandbox } from "../support/index.js";
import { encrypt } from "./other-tools.js";

const MIB = 1 << 20;
const box = await sandbox();
const owner = await box.user();
const keyring = await OpenPgpKeyring.load(await owner.secretKey());

describe.each(["zip", "zlib"])("a message that gpg compressed with %s", (algorithm) => {
  const compress = (content) => encrypt(owner, content, `--compress-algo=${algorithm}`, "-z1");

  test("is read no faster than its content is taken", async () => {
    const message = await compress(randomBytes(12 * MIB));
    let read = 0;
    async function* source() {
      for (; read < message.length; read += MIB / 16) yield message.subarray(read, read + MIB / 16);
    }
    const content = keyring.decrypt(source());
    await content.next();
    for (let before = -1; before !== read; await sleep(300)) before = read;
    await content.return();
    expect(read).toBeLessThan(6 * MIB);
  });

  test.each([0, 100, 700_000])("of %i bytes opens, but not with its end changed or cut", async (size) => {
    const content = randomBytes(size);
    const message = await compress(content);
    expect((await buffer(keyring.decrypt(message))).equals(content)).toBe(true);
    const changed = Buffer.from(message);
    changed[changed.length - 1] ^= 1;
    for (const damaged of [changed, message.subarray(0, -1), message.subarray(0, -30)]) {
      await expect(buffer(keyring.decrypt(damaged))).rejects.toMatchObject({ code: "MESSAGE_DAMAGED" });
    }
  });
});
