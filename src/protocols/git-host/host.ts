// The git commands that talk to the host. Each is one connection.
import type { ConfigEntry } from "../../git/config.js";
import { readConfig, withoutRepository, withSettings } from "../../git/run.js";
import { isTransportKey, settingsBeyond } from "../../git/transport-settings.js";
import { once } from "../../support/async.js";
import type { PackhorseError } from "../../support/errors.js";
import type { Environment } from "../../support/process.js";
import type { TreeResult } from "../../support/process-tree.js";
import type { Progress, ProgressMonitor } from "../../support/progress.js";
import { decodeText, joinLines, printable, splitLines } from "../../support/text.js";
import { explainFullDisk } from "../native/failure.js";
import { withoutLogin } from "../native/login.js";
import { REMOTE, type Server } from "../native/server.js";
import { explainFailedPush, explainFailure, isContention } from "./errors.js";
import type { Location } from "./location.js";
import { type PrivateRepository, TIP_REF } from "./private-repository.js";

const FETCH = ["fetch", "--progress", "--no-tags", "--no-write-fetch-head", "--no-prune", "--recurse-submodules=no"];
const PUSH = ["push", "--progress", "--porcelain", "--thin", "--no-verify", "--no-signed", "--no-follow-tags"];
const NO_FILES = "blob:none";
const AS_PARTIAL_CLONE: ConfigEntry[] = [
  [`remote.${REMOTE}.promisor`, "true"],
  [`remote.${REMOTE}.partialCloneFilter`, NO_FILES],
];
/** With the news of a change come the manifest and the parts of small pushes, so most fetches are one connection. */
const SMALL_FILES = "blob:limit=256k";
/** A host tells of a ban only by failing, so a clone remembers it. */
const BANNED_FILTERS_NOTE = "git-host-banned-filters";
const OVERRULED: ConfigEntry[] = [
  // git's words are read here.
  ["color.remote", "false"],
  ["color.push", "false"],
  ["color.transport", "false"],
  // Those bundles hold the user's own history.
  ["fetch.bundleURI", ""],
];

const NO_BRANCH = /^fatal: couldn't find remote ref /im;
const FILTER_REFUSED = /filter '.*' not supported|invalid filter-spec/;
/** The host has sent a delta against a blob that we no longer have. */
const BASE_MISSING = /unresolved delta|from promisor remote|did not send all necessary objects/;
const IDS_REFUSED = /not allow request for unadvertised object/;
const BLOB_GONE = /not our ref|did not send all necessary objects/;
const OTHER_FORMAT =
  /^fatal: (?:mismatched algorithms|.* does not support (?:this repository's hash algorithm|our object format))/m;
const PROGRESS_AFTER_MS = 1000;

/** The host's repository names objects by another hash function than the private one. */
export class OtherObjectFormat extends Error {
  readonly failure: PackhorseError;

  constructor(failure: PackhorseError) {
    super(failure.message);
    this.failure = failure;
  }
}

export interface FailedPush {
  /** To throw, unless it turns out that another push came first. */
  readonly error: PackhorseError;
  /** Whether the host's words point to a push that is just landing. */
  readonly isContention: boolean;
}

export class Host {
  readonly #location: Location;
  readonly #repository: PrivateRepository;
  readonly #ref: string;
  readonly #getEnvironment: () => Promise<Environment>;
  readonly #getBannedFilters: () => Promise<Set<string>>;

  constructor(location: Location, repository: PrivateRepository) {
    this.#location = location;
    this.#repository = repository;
    this.#ref = `refs/heads/${location.branch}`;
    this.#getEnvironment = once(async () => {
      const { env, config } = location.fetch.context;
      const own = { ...withoutRepository(env), GIT_DIR: repository.path, GIT_NO_LAZY_FETCH: "1" };
      return withSettings(own, [
        ...settingsBeyond(await readConfig({ env: own }), config, isTransportKey),
        ...OVERRULED,
      ]);
    });
    this.#getBannedFilters = once(async () => {
      const note = await location.fetch.context.memory.read(BANNED_FILTERS_NOTE).catch(() => null);
      return new Set(splitLines(note?.toString() ?? ""));
    });
  }

  /**
   * Fetches the branch's newest commit and its trees; null if there is no such branch. A host without filters adds every
   * blob that `known` lacks.
   */
  fetchTip(known: string | null, signal?: AbortSignal): Promise<string | null> {
    return this.#fetchBranch(known, known ? SMALL_FILES : NO_FILES, signal);
  }

  /** Fetches the newest commit with every blob that `known` lacks. */
  fetchUnfiltered(known: string | null, signal?: AbortSignal): Promise<string | null> {
    return this.#fetchBranch(known, null, signal);
  }

  /** A host that speaks only the old protocol commonly refuses to give blobs by their ids. */
  async fetchBlobs(ids: readonly string[], signal?: AbortSignal): Promise<"fetched" | "refused" | "gone"> {
    // If the host heard of a commit that has these blobs, it would leave them out.
    await this.#repository.setTip(null);
    const result = await this.#fetch([`--filter=${NO_FILES}`, "--stdin", REMOTE], signal, joinLines(ids));
    if (result.code === 0) return "fetched";
    if (IDS_REFUSED.test(result.stderr) || FILTER_REFUSED.test(result.stderr)) return "refused";
    if (BLOB_GONE.test(result.stderr)) return "gone";
    throw await this.#explain(result);
  }

  /** Moves the branch to `commit` if it is still at `expected`. Null means that this very push has done so. */
  async push(
    commit: string,
    expected: string | null,
    { isForced, signal }: { isForced: boolean; signal?: AbortSignal },
  ): Promise<FailedPush | null> {
    const server = this.#location.push;
    await this.#repository.setTip(expected);
    const args = [
      ...PUSH,
      "--recurse-submodules=no",
      "--no-force-if-includes",
      `--force-with-lease=${this.#ref}:${expected ?? ""}`,
      ...(server.program ? [`--receive-pack=${server.program}`] : []),
    ];
    const heard = server.getMessages().length;
    const result = await this.#run(server, [...args, REMOTE, `${commit}:${this.#ref}`], { signal });
    const [, flag, verdict = ""] = /^([ +*=!])\t[^\t]*\t(.*)$/m.exec(decodeText(result.stdout)) ?? [];
    if (flag !== undefined && " +*".includes(flag)) return null;
    const isRefusal = flag === "!" && !verdict.startsWith("[remote failure]");
    const refusal = isRefusal ? printable(withoutLogin(verdict, server.context.uri)) : undefined;
    // The result has only the end of what a hook has said.
    const exit = { ...result, stderr: server.getMessages().slice(heard) || result.stderr, refusal, isForced };
    return { error: explainFailedPush(this.#location, exit), isContention: isContention(exit) };
  }

  /** A filter that the host bans is left out. That costs more bytes, where another filter would cost more connections. */
  async #fetchBranch(known: string | null, filter: string | null, signal?: AbortSignal): Promise<string | null> {
    await this.#repository.setTip(known);
    const used = filter !== null && !(await this.#getBannedFilters()).has(filter) ? filter : null;
    const option = used ? `--filter=${used}` : "--no-filter";
    const result = await this.#fetch(["--depth=1", option, REMOTE, `+${this.#ref}:${TIP_REF}`], signal);
    if (result.code === 0) return this.#repository.readTip();
    if (NO_BRANCH.test(result.stderr)) return null;
    if (used && FILTER_REFUSED.test(result.stderr)) {
      const banned = (await this.#getBannedFilters()).add(used);
      await this.#location.fetch.context.memory.write(BANNED_FILTERS_NOTE, joinLines(banned)).catch(() => {});
      return this.#fetchBranch(known, filter, signal);
    }
    if (known && BASE_MISSING.test(result.stderr)) return this.#fetchBranch(null, filter && NO_FILES, signal);
    throw await this.#explain(result);
  }

  #fetch(args: readonly string[], signal?: AbortSignal, input?: string): Promise<TreeResult> {
    const server = this.#location.fetch;
    const program = server.program ? [`--upload-pack=${server.program}`] : [];
    return this.#repository.changing(() =>
      this.#run(server, [...FETCH, ...program, ...args], { signal, input, settings: AS_PARTIAL_CLONE }),
    );
  }

  async #run(
    server: Server,
    args: readonly string[],
    { settings = [], ...options }: { signal?: AbortSignal; input?: string; settings?: readonly ConfigEntry[] },
  ): Promise<TreeResult> {
    const env = withSettings(await this.#getEnvironment(), settings);
    const monitor = transferMonitor(server.context.options.monitor);
    const result = await server.git(args, { ...options, env, monitor });
    if (result.code !== 0 && OTHER_FORMAT.test(result.stderr))
      throw new OtherObjectFormat(explainFailure(this.#location, result));
    return result;
  }

  async #explain(result: TreeResult): Promise<PackhorseError> {
    const full = await explainFullDisk(result, { GIT_OBJECT_DIRECTORY: this.#repository.path });
    return full ?? explainFailure(this.#location, result);
  }
}

/** Of git's progress, shows only a transfer that takes a while. The rest would tell of objects that are not the user's. */
function transferMonitor(monitor: ProgressMonitor | undefined): ProgressMonitor {
  const tasks = new Map([
    ["Receiving objects", "Receiving from the host"],
    ["Writing objects", "Sending to the host"],
  ]);
  let started: number | undefined;
  return {
    detail: (text: string): void => monitor?.detail?.(text),
    progress(progress: Progress): void {
      const task = tasks.get(progress.task);
      if (task === undefined) return;
      started ??= Date.now();
      if (Date.now() - started >= PROGRESS_AFTER_MS) monitor?.progress?.({ ...progress, task });
    },
  };
}
