import type { Repository } from "../git/repository.js";
import type { TransportOptions } from "./options.js";
import type { Transport } from "./transport.js";
import type { URIish } from "./uri.js";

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
  ): Promise<Transport>;

  /** The schemes that it takes; empty means any, or none. */
  getSchemes(): ReadonlySet<string> {
    return new Set();
  }

  getRequiredFields(): ReadonlySet<URIishField> {
    return new Set(["PATH"]);
  }

  getOptionalFields(): ReadonlySet<URIishField> {
    return new Set();
  }

  /** -1 if it has none. */
  getDefaultPort(): number {
    return -1;
  }

  /** By default: the scheme is one of ours, every required field is there, and no field is there that we do not allow. */
  canHandle(uri: URIish, _local?: Repository | null, _remoteName?: string): boolean {
    const schemes = this.getSchemes();
    if (schemes.size > 0 && !schemes.has(uri.scheme ?? "")) return false;
    const required = this.getRequiredFields();
    const optional = this.getOptionalFields();
    const fields = { USER: uri.user, PASS: uri.pass, HOST: uri.host, PORT: uri.port, PATH: uri.path };
    return (Object.entries(fields) as [URIishField, unknown][]).every(([field, value]) =>
      value ? required.has(field) || optional.has(field) : !required.has(field),
    );
  }
}
