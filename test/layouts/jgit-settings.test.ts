import { createDecipheriv } from "node:crypto";
import { describe, expect, test } from "vitest";
import { der } from "../../src/protocols/amazon-s3/der.js";
import { Properties } from "../../src/protocols/amazon-s3/properties.js";
import { schemeOf } from "../../src/protocols/amazon-s3/schemes.js";

const parse = (text) => Properties.parse(Buffer.from(text), "the file");

describe("a properties file", () => {
  const CLEAN = "accesskey=id\nsecretkey=a/b+c=\npassword=two words\n";
  const utf16 = Buffer.from(`\ufeff${CLEAN}`, "utf16le");

  test.each([
    ["as it is", CLEAN],
    ["with a byte-order mark", `\ufeff${CLEAN}`],
    ["with CRLF", CLEAN.replaceAll("\n", "\r\n")],
    ["with CR", CLEAN.replaceAll("\n", "\r")],
    ["in UTF-16", utf16],
    ["in big-endian UTF-16", Buffer.from(utf16).swap16()],
    ["with every separator", "  accesskey : id \t\nsecretkey\ta/b+c=\nPassword = two words"],
    ["with quotes and pasted spaces", 'accesskey="id"\nsecretkey=a/b+c=\u00a0\npassword\u00a0=two words'],
    ["with comments", `# password=no \\\n${CLEAN}\n  ! password=no\n`],
    ["with escapes", "access\\\n  key=\\u0069d\nsecretkey=a/b+c\\=\npassword=no\npassword=two \\\r\n  words\\"],
  ])("is read %s", (_, text) => {
    const file = parse(text);
    expect([file.get("accesskey"), file.get("secretkey"), file.getExactly("password")]).toEqual([
      "id",
      "a/b+c=",
      "two words",
    ]);
  });

  test("gives the password that Java would: Latin-1, closing spaces included, even empty", () => {
    expect(parse("password=é \n").getExactly("password")).toBe("Ã© ");
    expect(schemeOf(parse("password\n"))).not.toBeNull();
    expect(schemeOf(parse("crypto.version=1\n"))).toBeNull();
  });

  const PROFILE = "crypto.version=2\ncrypto.algorithm=x\nx.key.algo=PBKDF2WithHmacSHA1\n";
  test.each([
    ["crypto.version=3", "crypto.version"],
    ["crypto.algorithm=PBEWithSHA1AndRC2_40", "crypto.algorithm"],
    ["crypto.version=2", "crypto.algorithm"],
    ["password=sécret", "password"],
    ["tmpdir=C:\\users", "line 2"],
    [`${PROFILE}x.algo=AES/GCM/NoPadding`, "x.algo"],
    [`${PROFILE}x.algo=AES/CBC/PKCS5Padding`, "x.key.size"],
    [`${PROFILE}x.algo=AES/CBC/PKCS5Padding\nx.key.salt=abc`, "x.key.salt"],
  ])("with %j is refused by name, and no value shows", (line, named) => {
    const message = expect.stringMatching(new RegExp(`^(?!.*cret).*${named}`));
    expect(() => schemeOf(parse(`password=secret\n${line}`))).toThrow(
      expect.objectContaining({ code: "INVALID_SETTING", message }),
    );
  });
});

describe("what JGit 4.11 encrypted", () => {
  const DES = "PBEWithMD5AndDES";
  const AES = "PBEWithHmacSHA1AndAES_128";
  const AES_CONTEXT =
    "MFkwOAYJKoZIhvcNAQUMMCsEFHgnweTmVffNTwDa19yKKGwvNp20AgIQAAIBEDAMBggqhkiG9w0CBwUAMB0GCWCGSAFlAwQBAgQQwMhki3orbP4BdxaeTacaPg==";
  const AES_FILE = "40683ffd71d4eb1dd3f335f784b46151eb140391e4bcb51a8e1c6a5b7a0ae1bf";
  const WRAPPED = der
    .sequence(der.objectId("2a864886f70d01050d"), Buffer.from(AES_CONTEXT, "base64"))
    .toString("base64");
  const PROFILE =
    "x.algo=AES/CBC/PKCS5Padding\nx.key.algo=PBKDF2WithHmacSHA1\nx.key.size=256\nx.key.iter=1000\nx.key.salt=00112233 44556677";

  function open(version, algorithm, context) {
    const scheme = schemeOf(
      parse(`password=example-pass\ncrypto.version=${version}\ncrypto.algorithm=${algorithm}\n${PROFILE}`),
    );
    return scheme.open(
      version === 0
        ? { "jets3t-crypto-ver": "2", "jets3t-crypto-alg": algorithm.toUpperCase() }
        : { "jgit-crypto-version": `${version}`, "jgit-crypto-profile": algorithm, "jgit-crypto-context": context },
    );
  }

  test.each([
    [0, DES, "", "36cd32b2edf65575c820132169cc264cbda311b7b115517e"],
    [0, AES, "", "dc2650010d6504c1085ae3a938ba0fe5cd08879ec53958e492be6032dd1ec61d"],
    [0, "PBEWithHmacSHA256AndAES_256", "", "e5c1181d02c11439aead89763f3464c272ebd7b487d1ab08bf228496033d0fa8"],
    [1, DES, "MA0ECPBS2VbWynVaAgEK", "23cd00fc866bc6672b774f2b6b1be1636d6e38469e3c4120"],
    [1, AES, AES_CONTEXT, AES_FILE],
    [1, AES, WRAPPED, AES_FILE],
    [2, "x", "BBCSowOnnL6l810ARVqmjN2T", "90fa712e0d13257b54e96e0e8e042a237f303bb412156c05020776ea662ac8cc"],
  ])("in version %i with %s decrypts", async (version, algorithm, context, stored) => {
    const { cipher, key, iv } = await open(version, algorithm, context);
    const decipher = createDecipheriv(cipher, key, iv);
    expect(decipher.update(stored, "hex", "utf8") + decipher.final("utf8")).toBe("ref: refs/heads/main\n");
  });

  test("a context that is cut, or asks for endless work, is refused", async () => {
    const endless = der.sequence(der.octets(Buffer.alloc(8)), Buffer.from("02047fffffff", "hex")).toString("base64");
    expect([await open(1, AES, AES_CONTEXT.slice(0, 60)), await open(1, DES, endless), await open(2, "x", "")]).toEqual(
      [null, null, null],
    );
  });
});
