// git's `option` command (gitremote-helpers(7)).
import { decodeText, encodeText } from "../../support/text.js";
import type { TerminalMonitor } from "../progress.js";

const ESCAPES: Readonly<Record<string, string>> = { a: "\x07", b: "\b", f: "\f", n: "\n", r: "\r", t: "\t", v: "\v" };

/** git checks --force-if-includes itself, and a stored history is never shallow and promises no objects for later. */
const NEEDING_NOTHING = ["force-if-includes", "update-shallow", "from-promisor"];

/** What git has asked for so far. */
export class HelperOptions {
  atomic = false;
  dryRun = false;
  cloning = false;
  checkConnectivity = false;
  includeTags = false;
  wantsObjectFormat = false;
  deepenRelative = false;
  refetch = false;
  depth: number | undefined;
  deepenSince: string | undefined;
  readonly deepenNot: string[] = [];
  readonly pushOptions: string[] = [];
  /** Expected values by ref; null means absent. */
  readonly leases = new Map<string, string | null>();
  readonly #monitor: TerminalMonitor;
  #hasFetched = false;
  #hasDeclinedFilter = false;

  constructor(monitor: TerminalMonitor) {
    this.#monitor = monitor;
  }

  /** False for an option that is not supported. */
  set(name: string, quoted: string): boolean {
    const value = unquote(quoted);
    const on = value !== "false";
    if (name === "verbosity") this.#monitor.verbosity = Number(value);
    else if (name === "progress") this.#monitor.showProgress = on;
    else if (name === "atomic") this.atomic = on;
    else if (name === "dry-run") this.dryRun = on;
    else if (name === "cloning") this.cloning = on;
    else if (name === "check-connectivity") this.checkConnectivity = on;
    else if (name === "followtags") this.includeTags = on;
    else if (name === "object-format") this.wantsObjectFormat = on;
    else if (name === "deepen-relative") this.deepenRelative = on;
    else if (name === "depth") this.depth = Number(value) || undefined;
    else if (name === "deepen-since") this.deepenSince = value || undefined;
    else if (name === "deepen-not") this.deepenNot.push(value);
    else if (name === "push-option") this.pushOptions.push(value);
    else if (name === "cas") this.#addLease(value);
    else if (name === "refetch") this.refetch = on && !this.#hasFetched;
    else if (name === "filter") return this.#declineFilter();
    else return NEEDING_NOTHING.includes(name) || (name === "pushcert" && value !== "true");
    return true;
  }

  /** git's second fetch, for tags, must neither cut history again nor download it again. */
  endFetch(): void {
    this.#hasFetched = true;
    this.refetch = false;
    this.depth = undefined;
    this.deepenSince = undefined;
    this.deepenNot.length = 0;
  }

  /** git clone goes on without a word when a filter is declined. */
  #declineFilter(): false {
    if (!this.#hasDeclinedFilter)
      this.#monitor.warning("Partial clones are not supported, so the filter is ignored and all objects are fetched.");
    this.#hasDeclinedFilter = true;
    return false;
  }

  #addLease(value: string): void {
    const split = value.lastIndexOf(":");
    const id = value.slice(split + 1);
    this.leases.set(value.slice(0, split), /^0*$/.test(id) ? null : id);
  }
}

/** Undoes git's C-style quoting. */
function unquote(text: string): string {
  if (!text.startsWith('"')) return text;
  const bytes = encodeText(text.slice(1, -1))
    .toString("latin1")
    .replace(/\\([0-7]{3}|.)/g, (_, code: string) =>
      code.length === 3 ? String.fromCharCode(Number.parseInt(code, 8)) : (ESCAPES[code] ?? code),
    );
  return decodeText(Buffer.from(bytes, "latin1"));
}
