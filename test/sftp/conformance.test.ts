import { describe } from "vitest";
import { databaseConformance, transportConformance } from "../../src/testing.js";
import { conforms } from "../sdk/conformance.js";
import { freePort, sandbox } from "../support/index.js";
import { databaseAt, direct, tapped } from "./support.js";

const box = await sandbox();
const owner = await box.user("owner", { key: false });
const shared = await box.store("sftp");
const through = (env) => (place) => databaseAt(`${shared.uri}/${place}`, owner.withEnv(env));

describe("database", () =>
  conforms(
    databaseConformance({
      openDatabase: through({}),
      faults: {
        denied: through(direct("-P open,opendir,remove")),
        unreachable: async (place) => databaseAt(`sftp://127.0.0.1:${await freePort()}${shared.dir}/${place}`, owner),
        cutShort: through(tapped({ cutAtByte: 100_000 })),
        stalled: through(tapped({ stall: true })),
      },
    }),
  ));

describe("transport", () => {
  const newStore = async () => (await box.store("sftp")).uri;
  const options = { env: owner.withEnv(direct()).env, gpg: false };
  conforms(transportConformance({ createRemote: newStore, missingRemote: newStore, options }));
});
