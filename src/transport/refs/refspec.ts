import { isObjectId, isValidRefName } from "../../git/names.js";
import { UsageError } from "../../support/errors.js";
import { printable } from "../../support/text.js";

/** Which refs a fetch or push takes, and where it puts them: `[+|^]SOURCE[:DESTINATION]`. Immutable. */
export class RefSpec {
  /** Null in `:DESTINATION`, which a push reads as "delete", and in the matching spec `:`. */
  readonly source: string | null;
  /** Null if the spec names none. */
  readonly destination: string | null;
  /** Whether it starts with `+`, which allows updates that are not fast-forwards. */
  readonly force: boolean;
  readonly #negative: boolean;

  private constructor(sign: string, source: string | null, destination: string | null) {
    this.source = source;
    this.destination = destination;
    this.force = sign === "+";
    this.#negative = sign === "^";
  }

  /** Throws `INVALID_REFSPEC` for text that git would refuse in both a fetch and a push. */
  static parse(text: string): RefSpec {
    const sign = /^[+^]/.exec(text)?.[0] ?? "";
    const colon = text.lastIndexOf(":");
    const source = text.slice(sign.length, colon < 0 ? undefined : colon) || null;
    const destination = colon < 0 ? null : text.slice(colon + 1) || null;
    const problem = findProblem(sign, source, destination, colon >= 0);
    if (problem) throw invalidRefSpec(text, problem);
    return new RefSpec(sign, source, destination);
  }

  /** Whether it has a `*`, which stands for any text, slashes included. */
  isWildcard(): boolean {
    return this.source?.includes("*") ?? false;
  }

  /** Whether it is `^SOURCE`, which leaves out refs that other specs take. */
  isNegative(): boolean {
    return this.#negative;
  }

  /** Whether it is `:`, which pushes each local branch that the remote has too. */
  isMatching(): boolean {
    return this.source === null && this.destination === null;
  }

  /** Whether the source is this very name, or a pattern that covers it. */
  matchSource(name: string): boolean {
    return starOf(this.source, name) !== null;
  }

  /** Whether the destination is this very name, or a pattern that covers it. */
  matchDestination(name: string): boolean {
    return starOf(this.destination, name) !== null;
  }

  /** The spec for one source ref, with no wildcard left; null if it does not match. */
  expandFromSource(name: string): RefSpec | null {
    return this.#expand(starOf(this.source, name));
  }

  /** The spec for one destination ref, with no wildcard left; null if it does not match. */
  expandFromDestination(name: string): RefSpec | null {
    return this.#expand(starOf(this.destination, name));
  }

  toString(): string {
    const tail = this.destination === null && this.source !== null ? "" : `:${this.destination ?? ""}`;
    return `${this.#sign()}${this.source ?? ""}${tail}`;
  }

  #sign(): string {
    return this.force ? "+" : this.#negative ? "^" : "";
  }

  #expand(star: string | null): RefSpec | null {
    if (star === null) return null;
    const fill = (side: string | null): string | null => side?.replace("*", () => star) ?? null;
    return new RefSpec(this.#sign(), fill(this.source), fill(this.destination));
  }
}

export function toRefSpec(spec: RefSpec | string): RefSpec {
  return typeof spec === "string" ? RefSpec.parse(spec) : spec;
}

export function invalidRefSpec(spec: RefSpec | string, reason: string): UsageError {
  const shown = printable(String(spec).slice(0, 200));
  return new UsageError("INVALID_REFSPEC", `The refspec "${shown}" cannot be used: ${reason}.`);
}

/** Tells whether any of the negative specs among `specs` leaves a source ref out. */
export function exclusionOf(specs: readonly RefSpec[]): (name: string) => boolean {
  const negative = specs.filter((spec) => spec.isNegative());
  const exact = new Set(negative.map((spec) => spec.source));
  const patterns = negative.filter((spec) => spec.isWildcard());
  return (name: string): boolean => exact.has(name) || patterns.some((spec) => spec.matchSource(name));
}

/** The full names that git tries for a short one, in its order. */
export function fullNamesOf(name: string): string[] {
  const folders = ["", "refs/", "refs/tags/", "refs/heads/", "refs/remotes/"];
  return [...folders.map((folder) => folder + name), `refs/remotes/${name}/HEAD`];
}

/** The beginnings of all names that the specs and patterns can match; none means every ref. */
export function refPrefixesOf(refSpecs: Iterable<RefSpec | string>, patterns: readonly string[]): string[] {
  const taking = Array.from(refSpecs, toRefSpec).filter((spec) => !spec.isNegative());
  const prefixes = [...taking.map((spec) => spec.source ?? "HEAD"), ...patterns].flatMap((name) => {
    if (name.includes("*")) return [name.slice(0, name.indexOf("*"))];
    if (name === "HEAD" || isObjectId(name)) return ["HEAD"];
    return name.startsWith("refs/") ? [name] : fullNamesOf(name);
  });
  return prefixes.includes("") ? [] : [...new Set(prefixes)];
}

/** What the `*` of a pattern stands for in `name`; "" if there is no `*` and the two are equal; else null. */
function starOf(pattern: string | null, name: string): string | null {
  const star = pattern?.indexOf("*") ?? -1;
  if (pattern === null || star < 0) return pattern === name ? "" : null;
  const end = name.length - (pattern.length - star - 1);
  const fits = end >= star && name.startsWith(pattern.slice(0, star)) && name.endsWith(pattern.slice(star + 1));
  return fits ? name.slice(star, end) : null;
}

function findProblem(sign: string, source: string | null, destination: string | null, colon: boolean): string | null {
  const isPattern = (side: string): boolean => isValidRefName(side.replace("*", "x"));
  const wildcard = source?.includes("*") ?? false;
  if (source === null && !colon) return "it is empty";
  if (sign === "^" && (colon || isObjectId(source ?? ""))) return "a negative refspec takes one name or pattern";
  if (destination !== null && wildcard !== destination.includes("*")) return "put a * on both sides, or on neither";
  if (destination !== null && !isPattern(destination)) return "its destination is not a valid ref name";
  if (source === null || source === "@" || isPattern(source)) return null;
  // The source of a push may be any revision, such as main~2.
  const isRevision = !wildcard && sign !== "^" && destination !== null && !/\p{Cc}|^[/^]|\/\/|\/$/u.test(source);
  return isRevision ? null : "its source is not a valid ref name";
}

/** A lone string is iterable too, and means one item. */
export function listOf<T>(items: Iterable<T | string>): (T | string)[] {
  return typeof items === "string" ? [items] : [...items];
}
