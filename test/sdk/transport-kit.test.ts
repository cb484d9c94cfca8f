// transportConformance must catch a protocol that loses pushes, and pass the same protocol when it does not.
import { describe, expect, test } from "vitest";
import { ProtocolRegistry, PushConnection, Transport, TransportProtocol } from "../../src/index.js";
import { transportConformance } from "../../src/testing.js";
import { sandbox } from "../support/index.js";
import { conforms } from "./conformance.js";

const box = await sandbox();
const owner = await box.user("owner", { key: false });
const ABSENT = "0".repeat(40);

/** Pushes into a bare repository with git's plumbing. `flaw` replaces some of its steps. */
class Push extends PushConnection {
  expected = (update) => update.oldObjectId ?? ABSENT;
  isSkipped = (_update, { dryRun }) => dryRun;
  batches = (updates, { atomic }) => (atomic ? [updates] : updates.map((update) => [update]));
  prepare = () => [];

  async send(updates, options) {
    const ids = updates.flatMap((update) => update.newObjectId ?? []);
    if (ids.length > 0) await this.remote.git("fetch", "--quiet", "--no-tags", this.local.gitDir, ...ids);
    for (const command of await this.prepare(updates)) await this.remote.git(...command);
    for (const batch of this.batches(updates, options)) {
      const input = batch
        .filter((update) => !this.isSkipped(update, options))
        .map((update) => `update ${update.remoteName}\0${update.newObjectId ?? ABSENT}\0${this.expected(update)}\0`)
        .join("");
      const { code } = await this.remote.run("git", ["update-ref", "--stdin", "-z"], { input });
      for (const update of batch) update.status = code === 0 ? "OK" : "REJECTED_OTHER_REASON";
    }
  }
}

function kitFor(flaw) {
  class Plumbing extends Transport {
    async openFetch() {
      return (await Transport.open(this.local, this.uri.path, { env: owner.env })).openFetch();
    }

    async openPush() {
      await using listing = await this.openFetch();
      return Object.assign(new Push(this.local, listing.getRefs()), { remote: owner.repo(this.uri.path) }, flaw);
    }
  }
  class Protocol extends TransportProtocol {
    open = async (uri, local, _name, options) => new Plumbing(local, uri, options);
  }
  return transportConformance({
    createRemote: async () => `plumbing://${(await owner.init("--bare")).dir}`,
    missingRemote: async () => `plumbing://${box.path()}`,
    options: { env: owner.env, registry: new ProtocolRegistry([new Protocol()]) },
  });
}

const unconditional = (when) => ({ expected: (update) => (when(update) ? "" : (update.oldObjectId ?? ABSENT)) });
const FLAWS = [
  ["moves a ref whatever it holds", "undoes nothing", unconditional((update) => update.force)],
  ["creates a ref that exists by now", "undoes nothing", unconditional((update) => !update.oldObjectId)],
  ["deletes a ref whatever it holds", "a deletion spares", unconditional((update) => !update.newObjectId)],
  [
    "writes back all the refs that it listed",
    "undoes nothing",
    {
      prepare() {
        return this.getRefs().map((ref) => ["update-ref", ref.name, ref.objectId]);
      },
    },
  ],
  ["is atomic only for its own rules", "one of its refs was moved", { batches: (all) => all.map((one) => [one]) }],
  ["says OK and moves nothing", "a fast-forward", { isSkipped: (update, { dryRun }) => dryRun || update.oldObjectId }],
  ["creates in a dry run", "a fast-forward", { isSkipped: (update, { dryRun }) => dryRun && update.oldObjectId }],
  ["deletes in a dry run", "a ref is deleted", { isSkipped: (update, { dryRun }) => dryRun && update.newObjectId }],
];

describe("without a flaw", () => {
  const kit = kitFor({});
  conforms({ ...kit, checks: kit.checks.filter(({ name }) => FLAWS.some(([, check]) => name.includes(check))) });
});

test.each(FLAWS)("a protocol is caught that %s", async (_, check, flaw) => {
  const { run } = kitFor(flaw).checks.find(({ name }) => name.includes(check));
  await expect(run()).rejects.toMatchObject({ code: "ERR_ASSERTION" });
});

test("failures, crashes and other processes are reported as unchecked", () => {
  expect(
    kitFor({})
      .unchecked.map(({ name }) => name)
      .join("\n"),
  ).toMatch(/refuses.*\n.*crash.*\n.*other processes/);
});
