// git's `option` command (gitremote-helpers(7)).
import { decodeText, encodeText } from "../../support/text.js";
import type { TerminalMonitor } from "../progress.js";

const ESCAPES: Readonly<Record<string, string>> = { a: "\x07", b: "\b", f: "\f", n: "\n", r: "\r", t: "\t", v: "\v" };

/** What git has asked for so far. */
export class HelperOptions {
  atomic = false;
  dryRun = false;
  cloning = false;
  checkConnectivity = false;
  includeTags = false;
  wantsObjectFormat = false;
  deepenRelative = false;
  depth: number | undefined;
  deepenSince: string | undefined;
  readonly deepenNot: string[] = [];
  readonly pushOptions: string[] = [];
  /** Expected values by ref; null means absent. */
  readonly leases = new Map<string, string | null>();
  readonly #monitor: TerminalMonitor;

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
    else {
      // git goes on without a word when this one is declined.
      if (name === "filter")
        this.#monitor.warning(
          "Partial clones are not supported, so the filter is ignored and all objects are fetched.",
        );
      // git checks --force-if-includes itself, and a stored history is never shallow.
      return name === "force-if-includes" || name === "update-shallow" || (name === "pushcert" && value !== "true");
    }
    return true;
  }

  /** Depth options hold for one fetch: git's second one, for tags, must not cut history again. */
  clearDepth(): void {
    this.depth = undefined;
    this.deepenSince = undefined;
    this.deepenNot.length = 0;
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
