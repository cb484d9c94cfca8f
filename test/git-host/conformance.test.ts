import { describe } from "vitest";
import { Transport } from "../../src/index.js";
import { databaseConformance, transportConformance } from "../../src/testing.js";
import { conforms } from "../sdk/conformance.js";
import { sandbox } from "../support/index.js";

const box = await sandbox();
const options = { env: (await box.user()).env };
const shared = await box.store("git");
const newStore = async () => (await box.store("git")).uri;

async function openDatabase(place) {
  const transport = await Transport.open(null, `${shared.url}#${place}`, options);
  return (await transport.openSite()).database;
}

describe("database", () => conforms(databaseConformance({ openDatabase })));
describe("transport", () =>
  conforms(transportConformance({ createRemote: newStore, missingRemote: newStore, options })));
