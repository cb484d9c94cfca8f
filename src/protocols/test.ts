import type { Repository } from "../git/repository.js";
import { messageOf, TransportError } from "../support/errors.js";
import type { TransportOptions } from "../transport/options.js";
import { TransportProtocol, type URIishField } from "../transport/protocol.js";
import { createRemoteContext } from "../transport/remote/context.js";
import { URIish } from "../transport/remote/uri.js";
import type { Transport } from "../transport/transport.js";
import type { Service } from "./native/server.js";
import { NativeTransport } from "./native/transport.js";

/** Called for each connection of a {@link TestProtocol}. It may throw to refuse, or name a program to serve it. */
export type TestService<Request> = (request: Request, remote: Repository) => unknown;

/** What a {@link TestProtocol} does when a client connects. */
export interface TestServices<Request> {
  /** For fetches. */
  readonly uploadPack?: TestService<Request>;
  /** For pushes. */
  readonly receivePack?: TestService<Request>;
}

/** `test://` URLs for your own tests. They lead to local repositories, over git's real wire protocol. */
export class TestProtocol<Request = unknown> extends TransportProtocol {
  readonly #services: TestServices<Request>;
  readonly #remotes = new Map<string, { request: Request; remote: Repository }>();

  constructor(services: TestServices<Request> = {}) {
    super();
    this.#services = services;
  }

  getName(): string {
    return "Test";
  }

  override getSchemes(): ReadonlySet<string> {
    return new Set(["test"]);
  }

  override getRequiredFields(): ReadonlySet<URIishField> {
    return new Set(["HOST", "PATH"]);
  }

  /**
   * Gives a new URL that leads to `remote`.
   * @param request anything, such as who connects; the services get it back
   */
  register(request: Request, remote: Repository): URIish {
    const url = `test://test/conn${this.#remotes.size}`;
    this.#remotes.set(url, { request, remote });
    return URIish.parse(url);
  }

  async open(
    uri: URIish,
    local?: Repository | null,
    remoteName?: string,
    options: TransportOptions = {},
  ): Promise<Transport> {
    const entry = this.#remotes.get(String(uri));
    if (!entry) throw new TransportError("NO_REMOTE_REPOSITORY", `${uri} is unknown. Use a URL that register() gave.`);
    const admit = async (service: Service): Promise<string | undefined> => {
      try {
        const program = await this.#services[service]?.(entry.request, entry.remote);
        return typeof program === "string" ? program : undefined;
      } catch (cause) {
        throw new TransportError("REMOTE_FAILED", `${uri} refused the connection: ${messageOf(cause)}`, { cause });
      }
    };
    const context = await createRemoteContext(uri, local, remoteName, options);
    return new NativeTransport(context, { kind: "local", url: entry.remote.gitDir, admit });
  }
}
