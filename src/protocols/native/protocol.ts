import type { Repository } from "../../git/repository.js";
import type { TransportOptions } from "../../transport/options.js";
import { TransportProtocol, type URIishField } from "../../transport/protocol.js";
import { createRemoteContext } from "../../transport/remote/context.js";
import { URIish } from "../../transport/remote/uri.js";
import type { Transport } from "../../transport/transport.js";
import { addressOf, requireSafeUrl } from "./address.js";
import { NativeTransport } from "./transport.js";

const KINDS = {
  ssh: { name: "SSH", schemes: ["ssh", "ssh+git", "git+ssh"], port: 22, optional: ["USER", "PASS", "PORT"] },
  http: { name: "HTTP", schemes: ["https", "http"], port: 443, optional: ["USER", "PASS", "PORT", "PATH"] },
  git: { name: "Anonymous git", schemes: ["git"], port: 9418, optional: ["PORT"] },
} as const;

/** An ordinary git server. git does the connecting, so the user's ssh config, credentials and proxies all apply. */
export class NativeProtocol extends TransportProtocol {
  readonly #kind: keyof typeof KINDS;

  constructor(kind: keyof typeof KINDS) {
    super();
    this.#kind = kind;
  }

  getName(): string {
    return KINDS[this.#kind].name;
  }

  override getSchemes(): ReadonlySet<string> {
    return new Set(KINDS[this.#kind].schemes);
  }

  override getRequiredFields(): ReadonlySet<URIishField> {
    return new Set(this.#kind === "http" ? ["HOST"] : ["HOST", "PATH"]);
  }

  override getOptionalFields(): ReadonlySet<URIishField> {
    return new Set(KINDS[this.#kind].optional);
  }

  override getDefaultPort(): number {
    return KINDS[this.#kind].port;
  }

  override canHandle(uri: URIish): boolean {
    // To git, NAME::ADDRESS is no host and path but a remote helper to run.
    const isScpLike = this.#kind === "ssh" && uri.scheme === null && !uri.path.startsWith(":");
    return super.canHandle(isScpLike ? uri.with({ scheme: "ssh" }) : uri);
  }

  async open(
    given: URIish,
    local?: Repository | null,
    remoteName?: string,
    options: TransportOptions = {},
  ): Promise<Transport> {
    const uri = URIish.forDisplay(given);
    requireSafeUrl(uri, this.#kind);
    const context = await createRemoteContext(uri, local, remoteName, options);
    return new NativeTransport(context, await addressOf(context, this.#kind));
  }
}
