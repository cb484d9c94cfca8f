import type { Ref } from "../git/refs.js";
import { UsageError } from "../support/errors.js";

/** What fetch and push connections share: the refs that the remote had when the connection opened. */
export abstract class Connection implements AsyncDisposable {
  readonly #refs: ReadonlyMap<string, Ref>;
  #messages = "";
  #state: "open" | "used" | "closed" = "open";

  constructor(refs: Iterable<Ref>) {
    this.#refs = new Map(Array.from(refs, (ref) => [ref.name, ref]));
  }

  getRefs(): Ref[] {
    return [...this.#refs.values()];
  }

  /** The refs by full name. */
  getRefsMap(): ReadonlyMap<string, Ref> {
    return this.#refs;
  }

  /** The ref of exactly this name. */
  getRef(name: string): Ref | undefined {
    return this.#refs.get(name);
  }

  /** What the remote has said so far, apart from progress: hook output and warnings. */
  getMessages(): string {
    return this.#messages;
  }

  /** The remote's software, if it told. */
  getPeerUserAgent(): string | null {
    return null;
  }

  /** Safe to call twice. A subclass that holds something overrides this, and calls it. */
  async close(): Promise<void> {
    this.#state = "closed";
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** Adds text to {@link getMessages}. */
  protected addMessages(text: string): void {
    this.#messages += text;
  }

  /** A connection serves one fetch or push. */
  protected markUsed(): void {
    if (this.#state !== "open") {
      throw new UsageError("INVALID_STATE", `This connection is already ${this.#state}. Open another one.`);
    }
    this.#state = "used";
  }
}
