// git-lfs checks nothing after its last file, so every answer must mean that the file is stored, or surely will be.
import { type LfsUploads, lfsUploadsOf } from "../../lfs/connection.js";
import { forwardUpload, listPushedFiles, readGitLfsArguments } from "../../lfs/git-lfs.js";
import { findHandoff } from "../../lfs/handoff.js";
import type { LfsPointer } from "../../lfs/pointers.js";
import { unusableFiles } from "../../lfs/source.js";
import { once } from "../../support/async.js";
import type { Progress } from "../../support/progress.js";
import { HELPER_PREFIX, isHelperUrl } from "../../transport/remote/helper-url.js";
import { type AgentRemote, noVault, type Transfers } from "./remote.js";

type Destination = (pointer: LfsPointer, onBytes: (count: number) => void) => Promise<void>;

export class Uploads implements Transfers {
  readonly #destinations: readonly Destination[];

  private constructor(destinations: readonly Destination[]) {
    this.#destinations = destinations;
  }

  static async open(remote: AgentRemote): Promise<Uploads> {
    const { local, store } = remote;
    const [command, ...args] = readGitLfsArguments();
    const urls = await remote.findUrls("PUSH");
    const hooked =
      command === "pre-push" ? urls.find((url) => [args[1], HELPER_PREFIX + args[1]].includes(url)) : undefined;
    const listBatch = once(async () => (command === "push" ? listPushedFiles(local, store, args) : []));
    const destinationFor = async (url: string, index: number): Promise<Destination[]> => {
      if (!isHelperUrl(url)) {
        // git runs the hook for each push URL, but git-lfs offers nothing more once one of them has taken the commits.
        const forward: Destination = (pointer) => forwardUpload(local, url, pointer);
        return [index < urls.indexOf(hooked ?? "") ? untilItFails(forward) : forward];
      }
      // Another vault's helper finds the files by itself.
      if (hooked !== undefined && url !== hooked) return [];
      const handOver = url === hooked ? await findHandoff(store, url) : undefined;
      const commit = vaultDestination(remote, url, listBatch);
      return [async (pointer, onBytes) => (handOver?.(pointer) ? undefined : commit(pointer, onBytes))];
    };
    return new Uploads((await Promise.all(urls.map(destinationFor))).flat());
  }

  async transfer(pointer: LfsPointer, onBytes: (count: number) => void): Promise<undefined> {
    for (const send of this.#destinations) await send(pointer, onBytes);
  }
}

/** For a URL whose own turn has failed, as git has said. If it is still down, that must not hold up the others. */
function untilItFails(send: Destination): Destination {
  let hasFailed = false;
  return async (pointer, onBytes) => {
    if (hasFailed) return;
    await send(pointer, onBytes).catch(() => {
      hasFailed = true;
    });
  };
}

/** The first file that the vault lacks takes the whole batch with it. */
function vaultDestination(remote: AgentRemote, url: string, listBatch: () => Promise<LfsPointer[]>): Destination {
  const connect = once(async (): Promise<LfsUploads> => {
    const transport = await remote.connect(url);
    const uploads = lfsUploadsOf(await transport.openPush());
    if (!uploads) throw noVault(transport);
    return uploads;
  });
  // It stays rejected after a failure, so that thousands of files do not each wait for a store that is down.
  let stored: Promise<void> | undefined;
  return async (pointer, onBytes) => {
    const uploads = await connect();
    if (await uploads.has(pointer.oid)) return;
    await stored;
    stored = uploads.store([pointer, ...(stored ? [] : await listBatch())], { progress: bytesSent(onBytes) });
    await stored;
    if (!(await uploads.has(pointer.oid))) throw unusableFiles([pointer]);
  };
}

function bytesSent(onBytes: (count: number) => void): (progress: Progress) => void {
  let reported = 0;
  return ({ completed }: Progress): void => {
    if (completed > reported) onBytes(completed - reported);
    reported = Math.max(reported, completed);
  };
}
