// Gets the user's passphrase, and with it one of the locked keys.

import { type LockedKey, type UnlockedKey, USUAL_COST, unlockKey } from "../../../../crypto/passphrase/locked-key.js";
import { normalizePassphrase } from "../../../../crypto/passphrase/rules.js";
import { Mutex } from "../../../../support/async.js";
import { KeyError, throwIfAborted } from "../../../../support/errors.js";
import { whilePrompting } from "../../../../support/progress.js";
import { promptForPassphrase, recallPassphrase, rememberPassphrase } from "../../../../transport/remote/credential.js";
import type { WalkRemoteObjectDatabase } from "../../../../transport/storage/database.js";
import { type Store, type StoreContext, warn } from "../../../shared/context.js";
import { givenPassphrase } from "../../../shared/given-secrets.js";
import { describeFault, isFault, isSound, type KeyFault } from "./locked-keys.js";

/** A passphrase is tried on each in turn, so this bounds the time that a reader spends. */
export const MAX_PASSPHRASES = 16;

const OR_A_KEY = "A member's secret key would do as well.";

interface Session {
  readonly keys: UnlockedKey[];
  /** Work that overlaps must not ask twice. */
  readonly turns: Mutex;
}

/** Keys stay unlocked for as long as the connection to their store lasts. */
const sessions = new WeakMap<WalkRemoteObjectDatabase, Session>();

function sessionOf({ database }: Store): Session {
  const session = sessions.get(database) ?? { keys: [], turns: new Mutex() };
  sessions.set(database, session);
  return session;
}

/** The newest comes first. */
export function unlockedKeysOf(store: Store): readonly UnlockedKey[] {
  return sessionOf(store).keys;
}

/** From now on the key acts for the user, so one that they have made for someone else is not kept. */
export function keepUnlocked(store: Store, key: UnlockedKey): UnlockedKey {
  sessionOf(store).keys.unshift(key);
  return key;
}

/** The first of the keys that this passphrase opens. */
export async function tryPassphrase(
  { signal }: Store,
  keys: readonly LockedKey[],
  passphrase: string,
): Promise<UnlockedKey | null> {
  for (const key of keys) {
    throwIfAborted(signal);
    const unlocked = await unlockKey(key, passphrase);
    if (unlocked) return unlocked;
  }
  return null;
}

/**
 * Unlocks one of the keys, or throws why not. Null if there is none to try.
 * @param mayAsk false tries only the passphrases that are at hand, and answers null if they fail
 */
export function unlockOneOf(
  context: StoreContext,
  found: readonly (LockedKey | KeyFault)[],
  mayAsk: boolean,
): Promise<UnlockedKey | null> {
  const keys = found.filter(isSound);
  const [fault = ""] = found.filter(isFault).map((one) => `\n${describeFault(context, one)}`);
  const session = sessionOf(context);
  return session.turns.run(async () => {
    const ready = session.keys.find((key) => keys.some(({ fingerprint }) => fingerprint === key.fingerprint));
    if (ready) return ready;
    requireBoundedCost(context, keys);
    const given = givenPassphrase(context);
    for (const passphrase of new Set([
      normalizePassphrase(given ?? ""),
      ...session.keys.map((key) => key.passphrase),
    ])) {
      const unlocked = passphrase && (await tryPassphrase(context, keys, passphrase));
      if (unlocked) return keepUnlocked(context, unlocked);
    }
    if (!mayAsk || (keys.length === 0 && !fault)) return null;
    if (keys.length === 0)
      throw new KeyError("CANNOT_DECRYPT", `The vault at ${context.uri} cannot be opened.${fault}`);
    const source = context.options.passphrase === undefined ? "PACKHORSE_PASSPHRASE" : "The option passphrase";
    if (given !== undefined) throw wrongPassphrase(context, source, fault);
    if (context.options.keyring) return null;
    const unlocked = await whilePrompting(context.monitor, () => ask(context, keys));
    if (!unlocked) throw wrongPassphrase(context, "That passphrase", fault);
    return keepUnlocked(context, unlocked);
  });
}

/** git's helpers first, and then the user, once. Null if what they type is wrong. */
async function ask(context: StoreContext, keys: readonly LockedKey[]): Promise<UnlockedKey | null> {
  const helpersWords = new Set<string>();
  let wasRemembered = false;
  for (const key of keys) {
    const { passphrase, words } = await recallPassphrase(context, key.fingerprint);
    for (const line of words) helpersWords.add(line);
    if (!passphrase) continue;
    const unlocked = await unlockKey(key, normalizePassphrase(passphrase));
    // It is not offered back, or a password manager's answer would reach a helper that writes it to a file.
    if (unlocked) return unlocked;
    wasRemembered = true;
  }
  const refusal = `What git's credential helper holds does not open the vault at ${context.uri}.`;
  if (wasRemembered) warn(context, refusal);
  const { passphrase, words } = await promptForPassphrase(context, "passphrase");
  if (passphrase === null) {
    throw new KeyError(
      "BAD_PASSPHRASE",
      `${wasRemembered ? refusal : `The vault at ${context.uri} needs its passphrase.`} git got no answer from you ` +
        `(${[...helpersWords, ...words].join("; ")}). Enter it in a terminal, or set PACKHORSE_PASSPHRASE. ${OR_A_KEY}`,
    );
  }
  const unlocked = await tryPassphrase(context, keys, normalizePassphrase(passphrase));
  if (unlocked) await rememberPassphrase(context, unlocked.fingerprint, unlocked.passphrase);
  return unlocked;
}

function requireBoundedCost(store: Store, keys: readonly LockedKey[]): void {
  if (keys.reduce((sum, key) => sum + key.scrypt.N, 0) > MAX_PASSPHRASES * USUAL_COST) throw tooManyKeys(store);
}

export function tooManyKeys({ uri }: Store): KeyError {
  return new KeyError(
    "CANNOT_DECRYPT",
    `${uri} holds more locked keys than a vault can have, so no passphrase was tried. Find out who wrote the files in objects/key/.`,
  );
}

function wrongPassphrase({ uri }: Store, source: string, fault: string): KeyError {
  return new KeyError(
    "BAD_PASSPHRASE",
    `${source} does not open the vault at ${uri}. Check it and the URL, and whether a member has changed it. ${OR_A_KEY}${fault}`,
  );
}
