import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { createTemporaryFolder } from "../../git/temporary/folder.js";
import { lfsDownloadsOf } from "../../lfs/connection.js";
import { forwardDownload } from "../../lfs/git-lfs.js";
import type { LfsPointer } from "../../lfs/pointers.js";
import type { LfsSource } from "../../lfs/source.js";
import { type ByteSource, chunksOf, MIB } from "../../support/bytes.js";
import { StoredFileError } from "../../support/errors.js";
import { shellWord } from "../../support/text.js";
import { isHelperUrl } from "../../transport/remote/helper-url.js";
import { type AgentRemote, noVault, type Transfers } from "./remote.js";

/** git-lfs checks each file against its id before it takes it. */
export class Downloads implements Transfers {
  readonly #remote: AgentRemote;
  readonly #source: LfsSource;
  readonly #folder: string;

  private constructor(remote: AgentRemote, source: LfsSource, folder: string) {
    this.#remote = remote;
    this.#source = source;
    this.#folder = folder;
  }

  static async open(remote: AgentRemote): Promise<Downloads> {
    const { local, store } = remote;
    const [url = remote.name] = await remote.findUrls("FETCH");
    const folder = remote.keep(await createTemporaryFolder(process.env, await store.makeTemporaryFolder())).path;
    if (!isHelperUrl(url))
      return new Downloads(remote, { open: async (pointer) => forwardDownload(local, url, pointer) }, folder);
    const transport = await remote.connect(url);
    const downloads = lfsDownloadsOf(await transport.openFetch());
    if (!downloads) throw noVault(transport);
    return new Downloads(remote, remote.keep(downloads.openReader(folder)), folder);
  }

  async transfer(pointer: LfsPointer, onBytes: (count: number) => void): Promise<string> {
    const content = await this.#source.open(pointer);
    if (!content) {
      throw new StoredFileError(
        "MISSING_OBJECT",
        `The remote has no such LFS file. In a clone that has it, run: git lfs push --object-id ${shellWord(this.#remote.name)} ${pointer.oid}`,
      );
    }
    const path = join(this.#folder, pointer.oid);
    await writeFile(path, reporting(content, onBytes));
    await this.#remote.store.share(path);
    return path;
  }
}

async function* reporting(content: ByteSource, onBytes: (count: number) => void): AsyncGenerator<Buffer> {
  let unreported = 0;
  for await (const chunk of chunksOf(content)) {
    yield chunk;
    unreported += chunk.length;
    if (unreported < MIB) continue;
    onBytes(unreported);
    unreported = 0;
  }
  if (unreported > 0) onBytes(unreported);
}
