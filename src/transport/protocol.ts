import type { Repository } from "../git/repository.js";
import type { BaseTransport } from "./base-transport.js";
import type { TransportOptions } from "./options.js";
import type { URIish } from "./remote/uri.js";

/** A part of a URL that a protocol may require or allow. */
export type URIishField = "USER" | "PASS" | "HOST" | "PORT" | "PATH";

/** A kind of remote. Extend it and pass an instance to `Transport.register`. */
export abstract class TransportProtocol {
  /** A name for people. */
  abstract getName(): string;

  /** Makes a transport. It must contact nobody: connecting is the job of `openFetch` and `openPush`. */
  abstract open(
    uri: URIish,
    local?: Repository | null,
    remoteName?: string,
    options?: TransportOptions,
  ): Promise<BaseTransport>;

  /** The schemes that it takes; empty means any, or none. */
  getSchemes(): ReadonlySet<string> {
    return new Set();
  }

  /** The parts that a URL must have. Default: the path. */
  getRequiredFields(): ReadonlySet<URIishField> {
    return new Set(["PATH"]);
  }

  /** The other parts that a URL may have. Default: none. */
  getOptionalFields(): ReadonlySet<URIishField> {
    return new Set();
  }

  /** -1 if it has none. */
  getDefaultPort(): number {
    return -1;
  }

  /** How its URLs are written, for messages. By default it is made from the schemes and fields. */
  getUrlForm(): string {
    const part = (field: URIishField, text: string): string =>
      this.getRequiredFields().has(field) ? text : this.getOptionalFields().has(field) ? `[${text}]` : "";
    const [scheme = "SCHEME"] = this.getSchemes();
    const login = part("USER", `USER${part("PASS", ":PASSWORD")}@`);
    return `${scheme}://${login}${part("HOST", "HOST")}${part("PORT", ":PORT")}${part("PATH", "/PATH")}`;
  }

  /** By default: the scheme is one of ours, every required field is there, and no field is there that we do not allow. */
  canHandle(uri: URIish, _local?: Repository | null, _remoteName?: string): boolean {
    const schemes = this.getSchemes();
    return (schemes.size === 0 || schemes.has(uri.scheme ?? "")) && findFieldProblem(this, uri) === null;
  }
}

/** The first field that a URL has and must not, or lacks and must have, in words. */
export function findFieldProblem(protocol: TransportProtocol, uri: URIish): string | null {
  const fields = [
    ["PASS", "password", uri.pass],
    ["USER", "user", uri.user],
    ["HOST", "host", uri.host],
    ["PORT", "port", uri.port],
    ["PATH", "path", uri.path],
  ] as const;
  for (const [field, word, value] of fields) {
    const required = protocol.getRequiredFields().has(field);
    if (required && !value) return `it has no ${word}`;
    if (value && !required && !protocol.getOptionalFields().has(field)) return `it has a ${word}`;
  }
  return null;
}
