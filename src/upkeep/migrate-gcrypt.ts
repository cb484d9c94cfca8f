// A gcrypt remote as the FROM of migrate: its refs, a HEAD, and its participants.
import type { PublicKey } from "../crypto/keys/public-key.js";
import { findRecipient } from "../crypto/keys/recipients.js";
import { isBranchName } from "../git/names.js";
import { listRefs, type Ref, readCurrentBranch } from "../git/refs/refs.js";
import type { Repository } from "../git/repository.js";
import { type StoreContext, warn, warnUrgently } from "../layouts/shared/context.js";
import { findCreatorKey } from "../layouts/vault/members/first-roster.js";
import { LocalLfsStore } from "../lfs/local-store.js";
import { hasCode, messageOf, TransportError } from "../support/errors.js";
import { printable, shellWord } from "../support/text.js";
import type { TransportOptions } from "../transport/options.js";
import { configOf, environmentOf } from "../transport/remote/context.js";
import { gitUrlOf } from "../transport/remote/helper-url.js";
import { resolveSettings } from "../transport/remote/settings.js";
import { GcryptHelper } from "./migrate-gcrypt-helper.js";
import { type GcryptRemote, readGcryptSetting } from "./migrate-gcrypt-remote.js";
import type { Download, MigrationSource } from "./migrate-source.js";

export async function openGcryptSource(
  local: Repository | null,
  remote: GcryptRemote,
  scratch: Repository,
  target: StoreContext,
  options: TransportOptions,
): Promise<MigrationSource> {
  const [config, env] = [await configOf(local, options), environmentOf(local, options)];
  const { signal, monitor } = options;
  const helper = await GcryptHelper.open(remote, scratch, { config, env, signal, monitor });
  const refs = await helper.listRefs();
  if (refs.length === 0) {
    throw new TransportError("NO_REMOTE_REPOSITORY", `${remote.uri} has no refs to copy. Check the URL.`);
  }
  const head = await chooseHead(local, remote, refs);
  const { gpgRecipients = resolveSettings(config, remote.name, options).gpgRecipients } = target.settings;
  const participants = readGcryptSetting(config, remote, "participants")?.match(/\S+/g) ?? [];
  const readers = await chooseReaders(target, participants.join() === "simple" ? [] : participants, gpgRecipients);
  return {
    uri: remote.uri,
    vault: null,
    conflicts: [],
    gpgRecipients: readers.gpgRecipients,
    async download(): Promise<Download> {
      await helper.fetch(refs);
      return {
        refs: head ? [...refs, { name: "HEAD", objectId: head.objectId, target: head.name }] : refs,
        lfsSources: local ? [new LocalLfsStore(local, config)] : [],
      };
    },
    listRefs: (): Promise<Ref[]> => helper.listRefs(),
    warnOfDifferences(): void {
      for (const warning of readers.warnings) warnUrgently(target, warning);
      if (head && head.name !== "refs/heads/master" && refs.filter(({ name }) => isBranchName(name)).length > 1) {
        const command = `git packhorse head ${shellWord(gitUrlOf(target.uri))} BRANCH`;
        warn(target, `gcrypt stores no HEAD, so ${printable(head.name)} was chosen. To change that, run: ${command}`);
      }
    },
  };
}

/** gcrypt shows `master` as HEAD, and without that branch shows none. */
async function chooseHead(
  local: Repository | null,
  { name }: GcryptRemote,
  refs: readonly Ref[],
): Promise<Ref | undefined> {
  const tracking = `refs/remotes/${name}/`;
  const remembered = local && name ? (await listRefs(local)).find((ref) => ref.name === `${tracking}HEAD`) : undefined;
  const candidates = [
    "refs/heads/master",
    remembered?.target?.replace(tracking, "refs/heads/"),
    ...["main", "trunk", "develop"].map((branch) => `refs/heads/${branch}`),
    local && (await readCurrentBranch(local)),
  ];
  const branches = new Map(refs.filter((ref) => isBranchName(ref.name)).map((ref) => [ref.name, ref]));
  return [...candidates, ...[...branches.keys()].sort()].map((branch) => branches.get(branch ?? "")).find(Boolean);
}

/**
 * The participants become members, unless `gpgRecipients` names others. gcrypt takes the first key that fits a name; a
 * vault takes only one that is beyond doubt, so the user is told of each participant who is left out.
 */
async function chooseReaders(
  target: StoreContext,
  participants: readonly string[],
  named: readonly string[] | undefined,
): Promise<{ gpgRecipients: readonly string[] | undefined; warnings: string[] }> {
  if (target.settings.gpg === false) return { gpgRecipients: named, warnings: [] };
  const add = `git packhorse members add ${shellWord(gitUrlOf(target.uri))}`;
  if (participants.length === 0 && !named) {
    const warning = `gcrypt has no participants set here, so only you can read the vault. To add others, run: ${add} FINGERPRINT`;
    return { gpgRecipients: named, warnings: [warning] };
  }
  const keys: PublicKey[] = [];
  const warnings: string[] = [];
  const leaveOut = (participant: string, reason: string, key = "FINGERPRINT"): unknown =>
    warnings.push(
      `The gcrypt participant ${printable(participant)} cannot read the vault. ${reason}\nTo add them, run: ${add} ${key}`,
    );
  for (const participant of participants) {
    try {
      keys.push(await findRecipient(await target.getKeyring(), participant, target));
    } catch (error) {
      if (!hasCode(error, "KEY_NOT_FOUND", "KEY_UNUSABLE")) throw error;
      leaveOut(participant, messageOf(error));
    }
  }
  if (!named) return { gpgRecipients: keys.map(({ fingerprint }) => fingerprint), warnings };
  const creator = await findCreatorKey({ ...target, settings: { ...target.settings, gpgRecipients: named } });
  for (const key of keys) {
    if ([creator.fingerprint, ...named].some((query) => key.matches(query))) continue;
    leaveOut(String(key), "gpgRecipients is set, and does not name them.", key.fingerprint);
  }
  return { gpgRecipients: named, warnings };
}
