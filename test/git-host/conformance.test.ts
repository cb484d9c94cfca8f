import { describe, expect, test } from "vitest";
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

test("a name that a git tree cannot hold is refused, and the next write works", async () => {
  await using database = await openDatabase("names");
  const content = Buffer.from("x");
  await database.writeFile("a/b", content);
  for (const path of ["a", "a/b/c", "a/.GIT/config"])
    await expect(database.writeFile(path, content)).rejects.toMatchObject({ code: "INVALID_ARGUMENT" });
  await database.writeFile("a/c", content);
  const paths = String(shared.git(["ls-tree", "-r", "--name-only", "names:objects"]));
  expect(paths).toBe("a/b\na/c\n");
});
