// The default branch of another tool's layout. Those tools fix it at the first push, and not always on the right one.
import { isBranchName } from "../git/names.js";
import { parseBareHead } from "../layouts/compat/bundles/layout.js";
import { updateFile } from "../layouts/compat/update-file.js";
import { identifyLayout } from "../layouts/detect/identify.js";
import type { StoreContext } from "../layouts/shared/context.js";
import { VaultLayout } from "../layouts/vault/layout.js";
import type { HeadResult } from "../layouts/vault/upkeep-types.js";
import type { StorageTransport } from "../protocols/storage.js";
import { NotSupportedError, TransportError } from "../support/errors.js";
import { printable } from "../support/text.js";

/**
 * Reads HEAD, and with `branch` points it there. Null if the place holds a vault, or no repository.
 * @param transport knows how its protocol opens a layout
 */
export async function compatHead(
  transport: StorageTransport,
  context: StoreContext,
  branch: string | undefined,
): Promise<HeadResult | null> {
  if ((await VaultLayout.read(context)).exists) return null;
  const { layout, head: stored } = await identifyLayout(context);
  if (layout === null) return null;
  await using connection = await (await transport.openLayout(context)).openFetch();
  if (branch === undefined) return { head: connection.getRef("HEAD")?.target ?? null, changed: false };

  if (layout === "bundles" && parseBareHead(stored) === null) {
    throw new NotSupportedError(
      "NOT_SUPPORTED",
      `The Rust git-remote-s3's layout at ${context.uri} has no place for a default branch. A vault has: git packhorse migrate`,
    );
  }
  const head = isBranchName(branch) ? branch : `refs/heads/${branch}`;
  if (!connection.getRef(head)) {
    throw new TransportError(
      "REMOTE_REF_NOT_FOUND",
      `${context.uri} has no branch ${printable(branch)}. Push it first.`,
    );
  }
  const text = layout === "bundles" ? head : `ref: ${head}\n`;
  await updateFile(context, "../HEAD", () => text);
  return { head, changed: text !== stored };
}
