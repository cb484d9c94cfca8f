import { formatOfId, isTagName } from "../../git/names.js";
import { parseFilter } from "../../git/objects/filter.js";
import { inspectObjects, LOCAL_ONLY, withObjectFormat } from "../../git/objects/objects.js";
import { packLooseObjects } from "../../git/objects/pack-loose.js";
import { listPromisors, registerPromisor } from "../../git/objects/partial-clone.js";
import { Quarantine } from "../../git/objects/quarantine.js";
import { listRefs } from "../../git/refs/refs.js";
import { type Repository, requireLocal } from "../../git/repository.js";
import { readShallow, writeShallow } from "../../git/shallow/shallow-file.js";
import { createTemporaryGitDir } from "../../git/temporary/git-dir.js";
import { quoteConfig } from "../../git/temporary/git-dir-files.js";
import { TransportError } from "../../support/errors.js";
import type { Environment } from "../../support/process.js";
import { joinLines } from "../../support/text.js";
import {
  type DepthOptions,
  FetchConnection,
  type FetchObjectsOptions,
  isDeepening,
} from "../../transport/fetch/connection.js";
import type { OperationOptions } from "../../transport/options.js";
import { USE_FILTER } from "../../transport/symbols.js";
import { explainFullDisk } from "./failure.js";
import type { Advertisement } from "./listing.js";
import { REMOTE, type Server } from "./server.js";

// The pack is kept as it comes, and nothing is done beyond storing it.
const SETTINGS = ["fetch.unpackLimit=1", "fetch.writeCommitGraph=false", "fetch.prune=false"];
const FLAGS = [
  "--stdin",
  "--progress",
  "--no-tags",
  "--no-write-fetch-head",
  "--no-auto-gc",
  "--no-recurse-submodules",
];
/** git compares each id that it is given with all the others. */
const BATCH = 10_000;

/** How far one fetch has come. */
interface State {
  readonly local: Repository;
  readonly into: Repository;
  /** Ids whose history is here. */
  readonly known: Set<string>;
  shallow: ReadonlySet<string>;
  readonly filter: string | false | null;
  readonly isPartial: boolean;
  /** Config that the temporary git directory does not get from the repository's. */
  readonly settings: readonly string[];
}

/** Lets `git fetch` bring objects by id into a quarantine. */
export class NativeFetchConnection extends FetchConnection {
  readonly #server: Server;
  readonly #agent: string | null;
  readonly #promisorName: string;
  #hasWarned = false;
  #done: FetchObjectsOptions | undefined;

  constructor(server: Server, { refs, agent }: Advertisement, promisorName: string) {
    super(refs);
    this.#promisorName = promisorName;
    this.#server = server;
    this.#agent = agent;
  }

  override getMessages(): string {
    return this.#server.getMessages();
  }

  override getPeerUserAgent(): string | null {
    return this.#agent;
  }

  override didFetchIncludeTags(): boolean {
    return this.#done?.includeTags === true;
  }

  override didFetchTestConnectivity(): boolean {
    return this.#done !== undefined;
  }

  override async [USE_FILTER](filter: string, { signal }: OperationOptions): Promise<string> {
    await registerPromisor(requireLocal(this.#server.context.local).with({ signal }), this.#promisorName, filter);
    return filter;
  }

  protected async fetchObjects(
    want: readonly string[],
    have: readonly string[],
    options: FetchObjectsOptions,
  ): Promise<void> {
    if (want[0] === undefined) return;
    const matching = await withObjectFormat(requireLocal(this.#server.context.local), formatOfId(want[0]));
    const local = matching.with({ signal: options.signal });
    await using quarantine = await Quarantine.create(local);
    const known = [...(await listRefs(local)).map((ref) => ref.objectId), ...(await quarantine.findPresent(have))];
    const shallow = await readShallow(local);
    const config = await local.getConfig();
    const oldPromisor = config.get("extensions.partialClone");
    const state: State = {
      local,
      into: quarantine.repository,
      known: new Set(known),
      shallow,
      filter: options.filter ?? parseFilter(config.get(`remote.${this.#promisorName}.partialclonefilter`) ?? ""),
      isPartial: listPromisors(config).length > 0,
      settings: oldPromisor ? [`[remote ${quoteConfig(oldPromisor)}]\npromisor = true`] : [],
    };
    const deepening = isDeepening(options);
    await this.#downloadAll(state, want, options);
    if (options.includeTags) {
      const { signal, monitor } = options;
      await this.#downloadAll(state, await this.#findFollowing(quarantine.repository), { signal, monitor });
    }
    await packLooseObjects(quarantine.repository);
    const keep = async (): Promise<void> => this.addPackLocks(await quarantine.promote(this.getPackLockMessage()));
    await (deepening ? writeShallow(local, { from: shallow, to: state.shallow }, keep) : keep());
    this.#done = options;
  }

  async #downloadAll(state: State, ids: readonly string[], options: FetchObjectsOptions): Promise<void> {
    // Where history is cut depends on all tips at once.
    const size = isDeepening(options) ? ids.length : BATCH;
    for (let start = 0; start < ids.length; start += size)
      await this.#download(state, ids.slice(start, start + size), options);
  }

  async #download(state: State, ids: readonly string[], options: FetchObjectsOptions): Promise<void> {
    const server = this.#server;
    const refs = Array.from(state.known, (id) => [`refs/known/${id}`, id] as const);
    await using gitDir = await createTemporaryGitDir(state.local, {
      refs,
      shallow: state.shallow,
      settings: state.settings,
    });
    const scratch = { ...gitDir.env, GIT_OBJECT_DIRECTORY: state.into.objectDir };
    const program = server.program ? [`--upload-pack=${server.program}`] : [];
    const args = [
      ...SETTINGS.flatMap((setting) => ["-c", setting]),
      "fetch",
      ...FLAGS,
      ...depthFlags(options),
      ...(options.refetch ? ["--refetch"] : []),
      ...(state.filter ? [`--filter=${state.filter}`] : []),
      ...program,
    ];
    const env: Environment = { ...server.getEnvironment(), ...scratch };
    // Asked about a shallow server's roots, a partial clone starts lazy fetches without end. So they are allowed only
    // once git has shown that it needs one, as for the base of a delta.
    const noLazyFetch = state.isPartial && {
      env: { ...env, GIT_NO_LAZY_FETCH: env.GIT_NO_LAZY_FETCH ?? "1" },
      retry: { after: /from promisor remote|unresolved delta/, env },
    };
    const result = await server.git([...args, REMOTE], { ...options, env, input: joinLines(ids), ...noLazyFetch });
    if (result.code !== 0) throw (await explainFullDisk(result, env)) ?? server.failure(result);
    if (state.filter && !this.#hasWarned && result.stderr.includes("filtering not recognized by server")) {
      this.#hasWarned = true;
      options.monitor?.warning?.(`${server.context.uri} does not allow filters, so all objects are fetched.`);
    }
    // git only warns when a shallow server's history does not join ours.
    if (result.stderr.includes("shallow") && !(await hasAllCommits(state.local.with({ env: scratch }), ids))) {
      const message = `${server.context.uri} is shallow, and its history does not join this repository's. Fetch with a depth, or from elsewhere.`;
      throw new TransportError("REMOTE_FAILED", message);
    }
    state.shallow = await gitDir.readShallow();
    for (const id of ids) state.known.add(id);
  }

  /** The annotated tags that are not here, though their targets are. */
  async #findFollowing(repository: Repository): Promise<string[]> {
    const tags = this.getRefs().filter((ref) => isTagName(ref.name) && ref.peeledObjectId);
    const here = await inspectObjects(
      repository,
      tags.flatMap((tag) => [tag.objectId, tag.peeledObjectId ?? ""]),
    );
    return tags
      .filter((tag) => here.has(tag.peeledObjectId ?? "") && !here.has(tag.objectId))
      .map((tag) => tag.objectId);
  }
}

async function hasAllCommits(repository: Repository, ids: readonly string[]): Promise<boolean> {
  const options = { input: joinLines(ids), env: LOCAL_ONLY, accept: [1, 128] };
  return (await repository.run(["rev-list", "--quiet", "--stdin", "--not", "--all"], options)).code === 0;
}

function depthFlags({ depth, deepenRelative, deepenSince, deepenNot = [] }: DepthOptions): string[] {
  return [
    ...(depth === undefined ? [] : [`--${deepenRelative ? "deepen" : "depth"}=${depth}`]),
    ...(deepenSince === undefined ? [] : [`--shallow-since=${deepenSince}`]),
    ...deepenNot.map((name) => `--shallow-exclude=${name}`),
  ];
}
