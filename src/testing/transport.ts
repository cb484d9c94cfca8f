import assert from "node:assert/strict";
import { readdir } from "node:fs/promises";
import type { PushRequest, PushResult, Repository } from "../index.js";
import { allFinished } from "../support/async.js";
import { assemble, type ConformanceKit, type Definition, NEVER_CHECKED } from "./suite.js";
import {
  ALL_REFS,
  Bench,
  commit,
  git,
  refsOf,
  type TransportCapability,
  type TransportTarget,
} from "./transport-target.js";

const MAIN = "refs/heads/main";
const TOPIC = "refs/heads/topic";
const NEW = "refs/heads/new";

/** Checks a protocol end to end, through `Transport.open` and real git repositories. */
export function transportConformance(target: TransportTarget): ConformanceKit {
  const failure = {
    name: "a remote that refuses, cannot be reached or breaks off is an error, not a missing or empty repository",
    reason: "The suite cannot make a remote fail. For a store of files, give databaseConformance its faults.",
  };
  const unchecked = [failure, ...(target.lacks?.includes("push") ? [] : NEVER_CHECKED)];
  return assemble([...FETCH_CHECKS, ...PUSH_CHECKS], target.lacks ?? [], unchecked, () => Bench.create(target));
}

const FETCH_CHECKS: Definition<Bench, TransportCapability>[] = [
  {
    name: "a fetch brings every ref with its whole history, and a second one changes nothing",
    async check(bench: Bench): Promise<void> {
      assert.deepEqual(await bench.remoteRefs(), await refsOf(bench.source));
      const clone = await bench.clone();
      assert.deepEqual(await refsOf(clone), await refsOf(bench.source));
      await requireSound(clone);
      assert.deepEqual((await (await bench.open(clone)).fetch([ALL_REFS])).updates, []);
    },
  },
  {
    name: "an annotated tag follows the branch that it points into",
    async check(bench: Bench): Promise<void> {
      const local = await bench.newRepository();
      await (await bench.open(local)).fetch(["main:main"]);
      assert.deepEqual(Object.keys(await refsOf(local)), [MAIN, "refs/tags/v1"]);
      await requireSound(local);
    },
  },
  {
    name: "a connection stores objects, moves no ref, and serves one fetch",
    async check(bench: Bench): Promise<void> {
      const local = await bench.newRepository();
      await using connection = await (await bench.open(local)).openFetch();
      const main = connection.getRef(MAIN);
      assert.ok(main, `${MAIN} is not advertised.`);
      await connection.fetch([main]);
      assert.equal(await git(local, ["rev-list", "--count", "--objects", main.objectId]), "6");
      assert.deepEqual(await refsOf(local), {});
      await assert.rejects(connection.fetch([main]), { code: "INVALID_STATE" });
    },
  },
  {
    name: "a missing repository is an error, not an empty one",
    async check(bench: Bench): Promise<void> {
      const [local, url] = [await bench.newRepository(), await bench.target.missingRemote()];
      await assert.rejects(async () => (await bench.open(local, url)).fetch([ALL_REFS]), {
        code: "NO_REMOTE_REPOSITORY",
      });
    },
  },
  {
    name: "an abort or a close ends a fetch, which leaves nothing behind",
    async check(bench: Bench): Promise<void> {
      const local = await bench.newRepository();
      const transport = await bench.open(local);
      const connection = await transport.openFetch();
      const stop = new AbortController();
      const aborted = connection.fetch(connection.getRefs(), [], { signal: stop.signal });
      stop.abort();
      await assert.rejects(aborted, { code: "ABORTED" });
      await allFinished([assert.rejects(transport.fetch([ALL_REFS]), { code: "ABORTED" }), transport.close()]);
      await assert.rejects(transport.openFetch(), { code: "ABORTED" });
      assert.deepEqual(await refsOf(local), {});
      await requireSound(local);
    },
  },
  {
    name: "HEAD is advertised",
    needs: ["head"],
    async check(bench: Bench): Promise<void> {
      await using connection = await (await bench.open(bench.source)).openFetch();
      assert.equal(connection.getRef("HEAD")?.objectId, await git(bench.source, ["rev-parse", MAIN]));
    },
  },
  {
    name: "a depth cuts history, and a later fetch deepens it",
    needs: ["shallow"],
    async check(bench: Bench): Promise<void> {
      const local = await bench.newRepository();
      for (const depth of [1, 2]) {
        await (await bench.open(local)).fetch(["main:main"], { depth });
        assert.equal(await git(local, ["rev-list", "--count", MAIN]), String(depth));
        await requireSound(local);
      }
    },
  },
];

const PUSH_CHECKS: Definition<Bench, TransportCapability>[] = [
  {
    name: "a fast-forward reaches an older clone, and a dry run changes nothing",
    needs: ["push"],
    async check(bench: Bench): Promise<void> {
      const [clone, before] = [await bench.newRepository(), await refsOf(bench.source)];
      // One transport for both fetches, which must not remember the first one's refs.
      const reader = await bench.open(clone);
      await reader.fetch([ALL_REFS]);
      await commit(bench.source, "main", MAIN);
      const transport = await bench.open(bench.source);
      assert.deepEqual(statuses(await transport.push(["main", "main:refs/heads/new"], { dryRun: true })), ["OK", "OK"]);
      assert.deepEqual(await bench.remoteRefs(), before);
      assert.deepEqual(statuses(await transport.push(["main", "topic"])), ["OK", "UP_TO_DATE"]);
      await reader.fetch([ALL_REFS]);
      assert.deepEqual(await refsOf(clone), await refsOf(bench.source));
      await requireSound(clone);
    },
  },
  {
    name: "rewriting history needs force, or a lease that holds",
    needs: ["push"],
    async check(bench: Bench): Promise<void> {
      const before = await refsOf(bench.source);
      await commit(bench.source, "topic");
      const transport = await bench.open(bench.source);
      const lease = (name: string): Promise<PushResult> =>
        transport.push(["topic"], { forceWithLease: { topic: before[name] ?? null } });
      assert.deepEqual(statuses(await transport.push(["topic"])), ["REJECTED_NONFASTFORWARD"]);
      assert.deepEqual(statuses(await lease(MAIN)), ["REJECTED_REMOTE_CHANGED"]);
      assert.deepEqual(await bench.remoteRefs(), before);
      assert.deepEqual(statuses(await lease(TOPIC)), ["OK"]);
      await commit(bench.source, "topic");
      assert.deepEqual(statuses(await transport.push(["+topic"])), ["OK"]);
      assert.deepEqual(await refsOf(await bench.clone()), await refsOf(bench.source));
    },
  },
  {
    name: "a ref is deleted, and a fetch prunes it",
    needs: ["push", "delete"],
    async check(bench: Bench): Promise<void> {
      const clone = await bench.clone();
      const transport = await bench.open(bench.source);
      await transport.push([":topic"], { dryRun: true });
      assert.deepEqual(await bench.remoteRefs(), await refsOf(bench.source));
      assert.deepEqual(statuses(await transport.push([":topic"])), ["OK"]);
      await (await bench.open(clone)).fetch([ALL_REFS], { prune: true });
      assert.deepEqual(Object.keys(await refsOf(clone)), [MAIN, "refs/tags/v1"]);
    },
  },
  {
    name: "an atomic push changes nothing if the remote rejects one ref",
    needs: ["push", "atomic"],
    async check(bench: Bench): Promise<void> {
      const before = await refsOf(bench.source);
      await commit(bench.source, "main", MAIN);
      const result = await (await bench.open(bench.source)).push(["main", "main:refs/heads/topic/clash"], {
        atomic: true,
      });
      assert.deepEqual(statuses(result), ["REJECTED_OTHER_REASON", "REJECTED_OTHER_REASON"]);
      assert.deepEqual(await bench.remoteRefs(), before);
    },
  },
  {
    name: "of two forced pushes that saw the same value, one wins and the other is told",
    needs: ["push", "raceSafety"],
    async check(bench: Bench): Promise<void> {
      const rivals = await allFinished(
        [bench.source, await bench.clone()].map(async (local) => ({
          id: await commit(local, "topic", TOPIC),
          connection: await (await bench.open(local)).openPush(),
        })),
      );
      const answers = await allFinished(
        rivals.map(({ id, connection }) => connection.push([{ remoteName: TOPIC, newObjectId: id, force: true }])),
      );
      const winners = answers.flat().filter((update) => update.status === "OK");
      assert.equal(winners.length, 1, `The rivals were answered: ${JSON.stringify(answers)}`);
      assert.equal((await refsOf(await bench.clone()))[TOPIC], winners[0]?.newObjectId);
    },
  },
  {
    name: "a push undoes nothing that was pushed after it had listed the refs",
    needs: ["push", "raceSafety"],
    async check(bench: Bench): Promise<void> {
      const newObjectId = await commit(bench.source, "late", MAIN);
      const requests = [TOPIC, NEW, "refs/heads/late"].map((remoteName) => ({ remoteName, newObjectId, force: true }));
      await requireKept(bench, requests);
    },
  },
  {
    name: "a deletion spares a ref that was moved after it had listed the refs",
    needs: ["push", "raceSafety", "delete"],
    check: (bench: Bench): Promise<void> => requireKept(bench, [{ remoteName: TOPIC, newObjectId: null }]),
  },
  {
    name: "an atomic push changes nothing if one of its refs was moved after it had listed them",
    needs: ["push", "raceSafety", "atomic"],
    async check(bench: Bench): Promise<void> {
      const newObjectId = await commit(bench.source, "late", MAIN);
      const requests = [MAIN, TOPIC].map((remoteName) => ({ remoteName, newObjectId, force: true }));
      await requireKept(bench, requests, true);
    },
  },
];

/** Lets another push move `topic` and create `new` between this push's listing and its sending. */
async function requireKept(bench: Bench, requests: readonly PushRequest[], atomic = false): Promise<void> {
  const expected = await bench.remoteRefs();
  await using connection = await (await bench.open(bench.source)).openPush();
  const first = await commit(bench.source, "topic", TOPIC);
  assert.deepEqual(statuses(await (await bench.open(bench.source)).push(["topic", `topic:${NEW}`])), ["OK", "OK"]);
  for (const { status, remoteName, newObjectId } of await connection.push(requests, { atomic })) {
    if (status !== "OK") continue;
    assert.ok(!atomic && remoteName !== TOPIC && remoteName !== NEW, `The late push was told OK for ${remoteName}.`);
    expected[remoteName] = String(newObjectId);
  }
  assert.deepEqual(await refsOf(await bench.clone()), { ...expected, [TOPIC]: first, [NEW]: first });
}

function statuses(result: PushResult): string[] {
  return result.updates.map((update) => update.status);
}

async function requireSound(repository: Repository): Promise<void> {
  await git(repository, ["fsck", "--full", "--no-dangling"]);
  const files = await readdir(repository.objectDir, { recursive: true });
  assert.deepEqual(
    files.filter((file) => /tmp_|\.keep$/.test(file)),
    [],
  );
}
