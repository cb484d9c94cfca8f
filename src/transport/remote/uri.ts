import { UsageError } from "../../support/errors.js";

/** The parts of a {@link URIish}; null means absent. */
export interface URIParts {
  /** Without `://`; null for a path or `host:path`. */
  readonly scheme: string | null;
  /** Percent-decoded, if the text had a scheme. */
  readonly user: string | null;
  /** Percent-decoded, if the text had a scheme. */
  readonly pass: string | null;
  /** An IPv6 address keeps its brackets. */
  readonly host: string | null;
  /** Null unless the text gives one. */
  readonly port: number | null;
  /** Percent-decoded, if the text had a scheme. */
  readonly path: string;
}

type Parsed = URIParts & { readonly rawPath: string };

const NO_PARTS = { scheme: null, user: null, pass: null, host: null, port: null } as const;
const WITH_SCHEME = /^([A-Za-z][A-Za-z0-9+.-]*):\/\/(.*)$/s;
const AUTHORITY = /^(?:([^:]*)(?::(.*))?@)?(\[[0-9A-Fa-f:.%\w]+\]|[^:@[\]]*)(?::(\d*))?$/s;
const SCP_LIKE = /^(?:([^/:]+)(?::([^/]+))?@)?(\[[^\]/]+\]|[^/:\\]+):(.*)$/s;
const INNER_PASSWORD = /(:\/\/[^/:]*):.*@/s;
const DRIVE = /^[A-Za-z]:[\\/]/;

/** A git URL in any form: `scheme://…`, `user@host:path` or a local path. Immutable. It never prints its password. */
export class URIish {
  /** Without `://`; null for a path or `host:path`. */
  readonly scheme: string | null;
  /** Percent-decoded, if the text had a scheme. */
  readonly user: string | null;
  readonly host: string | null;
  /** Null unless the text gives one. */
  readonly port: number | null;
  readonly path: string;
  /** The path as it was written, escapes included. */
  readonly rawPath: string;
  readonly #pass: string | null;

  private constructor(parts: Parsed) {
    this.scheme = parts.scheme;
    this.user = parts.user;
    this.host = parts.host;
    this.port = parts.port;
    this.path = parts.path;
    this.rawPath = parts.rawPath;
    this.#pass = parts.pass;
  }

  /** Throws `INVALID_URI` for text that is no URL. */
  static parse(text: string): URIish {
    if (text === "") throw invalid("it is empty");
    const [, scheme, rest] = WITH_SCHEME.exec(text) ?? [];
    if (scheme !== undefined && rest !== undefined) return new URIish(parseUrl(scheme, rest));
    if (/^file:\/(?!\/)/.test(text)) return new URIish({ ...NO_PARTS, scheme: "file", ...parsePath(text.slice(5)) });
    const [, user = null, pass = null, host, path] = (DRIVE.test(text) ? null : SCP_LIKE.exec(text)) ?? [];
    if (host !== undefined && path !== undefined)
      return new URIish({ ...NO_PARTS, user, pass, host, path, rawPath: path });
    return new URIish({ ...NO_PARTS, path: text, rawPath: text });
  }

  /** The password. Logging or serializing a URIish does not show it. */
  get pass(): string | null {
    return this.#pass;
  }

  /** A copy with some parts changed. */
  with(changes: Partial<URIParts>): URIish {
    const parts = { ...this, pass: this.#pass, ...changes };
    const keepRaw = changes.path === undefined && (parts.scheme === null) === (this.scheme === null);
    const rawPath = keepRaw ? this.rawPath : parts.scheme === null ? parts.path : parts.path.replaceAll("%", "%25");
    return new URIish({ ...parts, rawPath });
  }

  /** Whether it names a host. */
  isRemote(): boolean {
    return this.host !== null;
  }

  /** The text without the password. */
  toString(): string {
    // A URL behind a stray space or a helper's name is read as host:path, with its password in that path.
    return this.scheme === null ? this.#format(null).replace(INNER_PASSWORD, "$1@") : this.#format(null);
  }

  toJSON(): string {
    return this.toString();
  }

  /** The text with the password: for connecting, never for showing. */
  toPrivateString(): string {
    return this.#format(this.#pass);
  }

  #format(pass: string | null): string {
    const quote = this.scheme === null ? String : encode;
    const secret = pass === null ? "" : `:${quote(pass)}`;
    const login = this.user === null && pass === null ? "" : `${quote(this.user ?? "")}${secret}@`;
    if (this.scheme === null) return this.host === null ? this.rawPath : `${login}${this.host}:${this.rawPath}`;
    const host = this.host?.startsWith("[") ? this.host : encode(this.host ?? "");
    const slash = this.rawPath === "" || this.rawPath.startsWith("/") ? "" : "/";
    return `${this.scheme}://${login}${host}${this.port === null ? "" : `:${this.port}`}${slash}${this.rawPath}`;
  }
}

function parseUrl(scheme: string, rest: string): Parsed {
  const split = scheme === "file" && /^[A-Za-z]:/.test(rest) ? 0 : `${rest}/`.indexOf("/");
  const match = AUTHORITY.exec(rest.slice(0, split));
  if (!match) throw invalid("its host or port is malformed. In a password, write / as %2F");
  const [, user, pass, host, port] = match;
  if (Number(port) > 65535) throw invalid("its port is above 65535");
  return {
    scheme,
    user: user ? decode(user) : null,
    pass: pass ? decode(pass) : null,
    host: host ? (host.startsWith("[") ? host : decode(host)) : null,
    port: port ? Number(port) : null,
    ...parsePath(rest.slice(split)),
  };
}

function parsePath(text: string): Pick<Parsed, "path" | "rawPath"> {
  const rawPath = /^\/(?:~|[A-Za-z]:)/.test(text) ? text.slice(1) : text;
  return { path: decode(rawPath), rawPath };
}

/** Lone surrogates stay as they are: they have no escape. */
function encode(text: string): string {
  return text.replace(/\P{Cs}+/gu, encodeURIComponent);
}

function decode(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    throw invalid("it has a bad percent escape. Write a literal % as %25");
  }
}

/** The text itself is left out: a URL that cannot be parsed may hold a password anywhere. */
function invalid(reason: string): UsageError {
  return new UsageError("INVALID_URI", `The URL is not valid: ${reason}.`);
}
