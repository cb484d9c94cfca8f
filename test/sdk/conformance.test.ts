import { describe } from "vitest";
import { ProtocolRegistry, Repository, TestProtocol } from "../../src/index.js";
import { transportConformance } from "../../src/testing.js";
import { sandbox } from "../support/index.js";
import { conforms } from "./conformance.js";

const box = await sandbox();
const owner = await box.user("owner", { key: false });
const options = { env: owner.env };

describe("a local repository", () => {
  const createRemote = async () => (await owner.init("--bare")).dir;
  conforms(transportConformance({ createRemote, missingRemote: async () => `file://${box.path()}`, options }));
});

describe("TestProtocol", () => {
  const protocol = new TestProtocol();
  conforms(
    transportConformance({
      createRemote: async () => protocol.register(null, await Repository.open((await owner.init("--bare")).dir)),
      missingRemote: async () => "test://test/none",
      options: { ...options, registry: new ProtocolRegistry([protocol]) },
    }),
  );
});

describe("a bundle file", () => {
  const createRemote = async (source) => {
    const file = box.path("bundle");
    await source.run(["bundle", "create", file, "--all"]);
    return `bundle://${file}`;
  };
  const lacks = ["push", "shallow"];
  conforms(
    transportConformance({ createRemote, missingRemote: async () => `bundle://${box.path()}`, options, lacks }),
    lacks,
  );
});
