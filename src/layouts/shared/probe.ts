import { collect, randomId, sha256 } from "../../support/bytes.js";
import { hasCode, messageOf, StorageError } from "../../support/errors.js";
import { printable } from "../../support/text.js";
import type { RemoteMemory } from "../../transport/remote/records.js";
import { optOutCommand } from "../../transport/remote/settings.js";
import { isNamedAsConflict } from "../../transport/storage/clutter.js";
import {
  type ConditionalDatabase,
  capabilitiesOf,
  isConditional,
  type WalkRemoteObjectDatabase,
} from "../../transport/storage/database.js";
import type { Store, StoreContext } from "./context.js";

export const PROBE_PATH = "../probe";
const ATTEMPTS = 4;

/** Whether a path from the root is the probe, or a sync service's copy of it. */
export function isProbe(path: string): boolean {
  return path.toLowerCase() === "probe" || (/^probe[^/]*$/i.test(path) && isNamedAsConflict(path));
}

/** What a store does with the condition on a write. */
export type Conditions = "honoured" | "ignored" | "rejected";

export interface ProbeResult {
  readonly conditions: Conditions;
  /** The store's own words of refusal, in brackets after a space; or nothing. */
  readonly quote: string;
}

/**
 * Tries conditional writes on the probe file. Many clones may do so at once: the file is never deleted and never gets
 * the same content twice, so a version that has once been replaced must fail for ever.
 */
export async function probeConditions(store: Store): Promise<ProbeResult> {
  const { database, signal } = store;
  if (!isConditional(database)) return { conditions: "rejected", quote: "" };
  try {
    return { conditions: await tryConditions(database, signal), quote: "" };
  } catch (error) {
    if (!hasCode(error, "NO_CONDITIONAL_WRITES")) throw error;
    const { cause } = error as Error;
    return { conditions: "rejected", quote: cause ? ` (${printable(messageOf(cause))})` : "" };
  }
}

async function tryConditions(database: ConditionalDatabase, signal: AbortSignal): Promise<Conditions> {
  const swap = (expected: string | null): Promise<boolean> =>
    database.compareAndSwap(PROBE_PATH, expected, Buffer.from(`${randomId()}\n`), { signal });
  const readVersion = async (): Promise<string | null> => {
    const file = await database.readVersioned(PROBE_PATH, { signal });
    if (file) await collect(file.content);
    return file?.version ?? null;
  };
  for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
    await swap(null);
    const version = await readVersion();
    if (version === null) continue;
    if (await swap(null)) return "ignored";
    // Losing to another prober replaces the version just as well.
    const replaced = (await swap(version)) || (await readVersion()) !== version;
    if (replaced) return (await swap(version)) ? "ignored" : "honoured";
  }
  return "rejected";
}

/**
 * Whether to write conditionally. It probes before a clone's first write and remembers the answer; a store that cannot
 * keep racing pushes apart is refused unless `singleWriter` is set.
 */
export async function requireSafeWrites(context: StoreContext): Promise<boolean> {
  const { memory, settings, database } = context;
  if (isConditional(database) && capabilitiesOf(database).hasReliableSwap) return true;
  const note = await noteFor(database);
  const remembered = (await memory.read(note))?.toString();
  // A refusal is not remembered against the user: the store may have been mended since.
  const usable = remembered === "honoured" || (remembered !== undefined && settings.singleWriter);
  const { conditions, quote } = usable ? { conditions: remembered, quote: "" } : await probeConditions(context);
  if (!usable) context.monitor?.detail?.(`Conditional writes are ${conditions} by this store`);
  if (conditions !== "honoured" && !settings.singleWriter) {
    throw new StorageError(
      "NO_CONDITIONAL_WRITES",
      `The store at ${context.uri} ${conditions === "ignored" ? "ignores" : "does not offer"} conditional writes${quote}, ` +
        "so of two pushes at once one could be lost. Nothing was pushed. If pushes there never overlap, run: " +
        optOutCommand(context.remoteName, "singleWriter", true),
    );
  }
  // A read-only clone can still push; it probes each time.
  if (!usable) await memory.write(note, conditions).catch(() => {});
  return conditions === "honoured";
}

/** For a store that has refused a condition: an earlier probe's success no longer counts. */
export async function doubtConditions(memory: RemoteMemory, database: WalkRemoteObjectDatabase): Promise<void> {
  const note = await noteFor(database);
  const remembered = await memory.read(note).catch(() => null);
  if (remembered) await memory.write(note, "rejected" satisfies Conditions).catch(() => {});
}

async function noteFor(database: WalkRemoteObjectDatabase): Promise<string> {
  return `conditions-${sha256(await database.getServerName()).slice(0, 16)}`;
}
