import type { Ref } from "../git/refs/refs.js";
import { anySignal } from "../support/async.js";
import { InterruptedError, UsageError } from "../support/errors.js";
import { runAbortable } from "../support/interruption.js";
import type { OperationOptions } from "./options.js";
import { INHERIT, PERFORM } from "./symbols.js";

/** What fetch and push connections share: the refs that the remote had when the connection opened. */
export abstract class Connection implements AsyncDisposable {
  readonly #refs: ReadonlyMap<string, Ref>;
  readonly #closing = new AbortController();
  #inherited: OperationOptions = {};
  #work: Promise<unknown> | undefined;
  #messages = "";
  #state: "open" | "used" | "closed" = "open";

  constructor(refs: Iterable<Ref>) {
    this.#refs = new Map(Array.from(refs, (ref) => [ref.name, ref]));
  }

  /** The refs, in the remote's order. */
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

  /** Ends work under way and waits for it. Safe to call twice. A subclass that holds something calls this first. */
  async close(): Promise<void> {
    this.#state = "closed";
    this.#closing.abort(new InterruptedError("ABORTED", "The connection is closed."));
    await this.#work?.catch(() => {});
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** Adds text to {@link getMessages}. */
  protected addMessages(text: string): void {
    this.#messages += text;
  }

  /** @internal Gives the connection its transport's signal and monitor. */
  [INHERIT](options: OperationOptions): void {
    this.#inherited = options;
  }

  /** @internal Runs the one fetch or push that a connection serves, with a signal that `close` fires too. */
  protected async [PERFORM]<T>(options: OperationOptions, work: (options: OperationOptions) => Promise<T>): Promise<T> {
    if (this.#state !== "open") {
      throw new UsageError("INVALID_STATE", `This connection is already ${this.#state}. Open another one.`);
    }
    this.#state = "used";
    const signal = anySignal(this.#inherited.signal, this.#closing.signal, options.signal);
    const running = runAbortable(signal, () => work({ signal, monitor: options.monitor ?? this.#inherited.monitor }));
    this.#work = running;
    return running;
  }
}
