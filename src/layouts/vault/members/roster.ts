import * as z from "zod/mini";
import { PublicKey } from "../../../crypto/keys/public-key.js";
import { verifySignature } from "../../../crypto/signatures.js";
import { sha256 } from "../../../support/bytes.js";
import { hasCode, IntegrityError } from "../../../support/errors.js";
import { type Manifest, RESTORE_MANIFEST, type SignedRoster } from "../manifest/manifest.js";

const LABEL = "packhorse roster 1\n";

const rosterSchema = z.object({
  vault: z.string(),
  previous: z.nullable(z.string()),
  members: z
    .array(z.object({ fingerprint: z.string(), key: z.string().check(z.regex(/^[0-9a-f]{64}$/)) }))
    .check(z.minLength(1)),
});
type Roster = z.infer<typeof rosterSchema>;

/** What `trust` takes, and what the next roster names as `previous`. */
export function rosterHash(roster: SignedRoster): string {
  return sha256(roster.text);
}

/** Null in a plaintext vault. */
export function presentRosterHash({ rosters }: Manifest): string | null {
  const roster = rosters.at(-1);
  return roster ? rosterHash(roster) : null;
}

/** The present members' fingerprints, without loading their keys. */
export function memberFingerprints(manifest: Manifest): string[] {
  return presentMembers(manifest).map((member) => member.fingerprint);
}

/** How the user id of a key that was made for a passphrase begins. It names the vault, since an exported key may join others. */
export function passphraseUserId({ vault }: Manifest): string {
  return `Passphrase of vault ${vault.slice(0, 8)}`;
}

/** The fingerprints of the present members whose secret keys lie in the vault, under a passphrase. */
export function passphraseMembers(manifest: Manifest): string[] {
  const isMarked = (hash: string): boolean =>
    Buffer.from(manifest.keys[hash] ?? "", "base64").includes(passphraseUserId(manifest));
  return presentMembers(manifest).flatMap(({ fingerprint, key }) => (isMarked(key) ? [fingerprint] : []));
}

/** The fingerprints of the passphrases that have been changed or removed. */
export function formerPassphraseMembers(manifest: Manifest): string[] {
  const present = passphraseMembers(manifest);
  const ever = manifest.rosters.flatMap((roster) => passphraseMembers({ ...manifest, rosters: [roster] }));
  return [...new Set(ever)].filter((member) => !present.includes(member));
}

function presentMembers({ rosters }: Manifest): Roster["members"] {
  const roster = rosters.at(-1);
  return roster ? parseRoster(roster).members : [];
}

/** The members by the roster at `index`; by default the latest. None in a plaintext vault. */
export async function membersOf(manifest: Manifest, index: number = manifest.rosters.length - 1): Promise<PublicKey[]> {
  const roster = manifest.rosters[index];
  return Promise.all(
    (roster ? parseRoster(roster).members : []).map(async ({ fingerprint, key: hash }) => {
      const bytes = Buffer.from(manifest.keys[hash] ?? "", "base64");
      const key = sha256(bytes) === hash ? await PublicKey.parse(bytes).catch(unlessUnusable) : null;
      if (key?.fingerprint !== fingerprint) throw invalid("a member's key is not the one that the roster names");
      return key;
    }),
  );
}

/** Any other failure is this machine's, and no sign of forgery. */
function unlessUnusable(error: unknown): null {
  if (hasCode(error, "KEY_UNUSABLE")) return null;
  throw error;
}

/** The manifest with one more roster. `sign` must sign as a present member, or for the first roster as a new one. */
export async function appendRoster(
  manifest: Manifest,
  members: readonly PublicKey[],
  sign: (data: Uint8Array) => Promise<string>,
): Promise<Manifest> {
  const last = manifest.rosters.at(-1);
  const entries = members.map((member) => ({ fingerprint: member.fingerprint, bytes: Buffer.from(member.toBytes()) }));
  const roster: Roster = {
    vault: manifest.vault,
    previous: last ? rosterHash(last) : null,
    members: entries.map(({ fingerprint, bytes }) => ({ fingerprint, key: sha256(bytes) })),
  };
  const text = `${LABEL}${JSON.stringify(roster)}\n`;
  const next: Manifest = {
    ...manifest,
    rosters: [...manifest.rosters, { text, signature: await sign(Buffer.from(text)) }],
    keys: {
      ...manifest.keys,
      ...Object.fromEntries(entries.map(({ bytes }) => [sha256(bytes), bytes.toString("base64")])),
    },
  };
  await verifyRosters(next, manifest.rosters.length);
  return next;
}

/** Checks the chain from `start` on, and returns the fingerprints that signed those rosters. */
export async function verifyRosters(manifest: Manifest, start: number): Promise<string[]> {
  const signers: string[] = [];
  for (const [index, signed] of [...manifest.rosters.entries()].slice(start)) {
    const before = manifest.rosters[index - 1];
    const { vault, previous } = parseRoster(signed);
    if (vault !== manifest.vault) throw invalid("a roster belongs to another vault");
    if (previous !== (before ? rosterHash(before) : null)) throw invalid("a roster does not follow the one before it");
    signers.push(await findRosterSigner(manifest, index, signed));
  }
  return signers;
}

async function findRosterSigner(manifest: Manifest, index: number, roster: SignedRoster): Promise<string> {
  const data = Buffer.from(roster.text);
  const entitled = await membersOf(manifest, Math.max(0, index - 1));
  let verdict = await verifySignature(data, roster.signature, entitled);
  if (verdict.kind === "unknown signer") {
    // A member whose only signing subkey is new would be locked out. Its primary key vouches for the new subkey.
    const renewed = (await membersOf(manifest, index)).filter((key) =>
      entitled.some((old) => old.fingerprint === key.fingerprint),
    );
    verdict = await verifySignature(data, roster.signature, renewed);
  }
  if (verdict.kind !== "good") throw invalid("a roster is not signed by a member of the one before it");
  return verdict.signer.fingerprint;
}

function parseRoster({ text }: SignedRoster): Roster {
  try {
    return rosterSchema.parse(text.startsWith(LABEL) ? JSON.parse(text.slice(LABEL.length)) : null);
  } catch {
    throw invalid("a roster is malformed");
  }
}

function invalid(reason: string): IntegrityError {
  return new IntegrityError(
    "ROSTER_INVALID",
    `The vault's list of members is forged or damaged: ${reason}. ${RESTORE_MANIFEST}`,
  );
}
