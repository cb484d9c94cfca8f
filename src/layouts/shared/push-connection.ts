import type { Ref } from "../../git/refs/refs.js";
import { requireLocal } from "../../git/repository.js";
import { NotSupportedError } from "../../support/errors.js";
import { joinLines } from "../../support/text.js";
import { PushConnection, type PushObjectsOptions } from "../../transport/push/connection.js";
import type { RemoteRefUpdate } from "../../transport/push/ref-update.js";
import { during, type StoreContext } from "./context.js";

/** What pushing to any layout has in common. */
export abstract class StoredPushConnection extends PushConnection {
  readonly #context: StoreContext;

  /** @param refs without HEAD */
  constructor(context: StoreContext, refs: Iterable<Ref>) {
    super(requireLocal(context.local), refs);
    this.#context = context;
  }

  override getMessages(): string {
    return joinLines(this.#context.warnings);
  }

  /** Sets each update's status, as {@link PushConnection.send} does. */
  protected abstract store(
    updates: readonly RemoteRefUpdate[],
    options: PushObjectsOptions,
    context: StoreContext,
  ): Promise<void>;

  protected async send(updates: readonly RemoteRefUpdate[], options: PushObjectsOptions): Promise<void> {
    if (options.pushOptions?.length) {
      throw new NotSupportedError(
        "NOT_SUPPORTED",
        `${this.#context.uri} runs no hooks, so it takes no push options. Leave them out.`,
      );
    }
    await this.store(updates, options, during(this.#context, options));
  }
}
