import type { Stats } from "node:fs";
import { stat } from "node:fs/promises";
import { basename, join } from "node:path";
import { TransportError } from "../support/errors.js";
import { printable } from "../support/text.js";
import { TransportProtocol } from "../transport/protocol.js";
import { createRemoteContext } from "../transport/remote/context.js";
import type { URIish } from "../transport/remote/uri.js";
import type { Transport } from "../transport/transport.js";
import { BundleFileTransport, localPathOf } from "./bundle-file.js";
import { NativeTransport } from "./native/transport.js";

/** A path or `file://`: a repository on this machine, or a bundle if it is a regular file. */
export class LocalProtocol extends TransportProtocol {
  getName(): string {
    return "Local git repository";
  }

  override getSchemes(): ReadonlySet<string> {
    return new Set(["file"]);
  }

  override canHandle(uri: URIish): boolean {
    return super.canHandle(uri.scheme === null ? uri.with({ scheme: "file" }) : uri);
  }

  async open(...args: Parameters<TransportProtocol["open"]>): Promise<Transport> {
    const context = await createRemoteContext(...args);
    const path = localPathOf(context);
    if (basename(path) !== ".git" && (await look(path))?.isFile()) return new BundleFileTransport(context, path);
    for (const candidate of [join(path, ".git"), path, join(`${path}.git`, ".git"), `${path}.git`]) {
      if (await isGitDirectory(candidate)) return new NativeTransport(context, { kind: "local", url: candidate });
    }
    throw new TransportError(
      "NO_REMOTE_REPOSITORY",
      `${printable(String(context.uri))} is neither a git repository nor the name of a remote. Check it, or run git init there. ` +
        "For an encrypted folder, write dir:///PATH.",
    );
  }
}

function look(path: string): Promise<Stats | null> {
  return stat(path).catch(() => null);
}

/** A file named .git points to the real directory. */
async function isGitDirectory(path: string): Promise<boolean> {
  const [self, head, objects, common] = await Promise.all(
    ["", "HEAD", "objects", "commondir"].map((name) => look(join(path, name))),
  );
  return self?.isFile() ? basename(path) === ".git" : Boolean(head && (objects || common));
}
