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
const INNER_LOGIN = /:\/\/(?:[^/:]*:.*|[^/]*)@/s;
const SEPARATOR = process.platform === "win32" ? /[\\/]/ : "/";
/** Their user is an account, an AWS profile or a file of properties. */
const WITH_PLAIN_USER = /^(?:ssh|ssh\+git|git\+ssh|sftp|s3|amazon-s3)$/i;
/** An email address, or a name such as `first.last`. */
const PERSON = /@.+\.|^(?=.{0,40}$)\p{L}+(?:\.\p{L}+)+\d*$/u;
const DRIVE = /^[A-Za-z]:[\\/]/;

/** A git URL in any form: `scheme://…`, `user@host:path` or a local path. Immutable. It never prints its password. */
export class URIish {
  /**
   * Without `://`; null for a path or `host:path`. The URL of a vault on a git host keeps its prefix here, as in
   * `packhorse::ssh`, or only `packhorse::` for `host:path`. No protocol for plain git servers can then take it.
   */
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
  readonly #hidesUser: boolean;

  private constructor(parts: Parsed, hidesUser = false) {
    this.scheme = parts.scheme;
    this.user = parts.user;
    this.host = parts.host;
    this.port = parts.port;
    this.path = parts.path;
    this.rawPath = parts.rawPath;
    this.#pass = parts.pass;
    this.#hidesUser = hidesUser;
    // Loggers and inspectors show neither a getter's value nor what cannot be enumerated.
    if (hidesUser) Object.defineProperty(this, "user", { enumerable: false, get: () => parts.user });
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

  /** @internal The same URL, which no longer prints its user if that may be a token. */
  static forDisplay(uri: URIish): URIish {
    const { user, pass } = uri;
    const scheme = ownSchemeOf(uri);
    if (!scheme || !user || WITH_PLAIN_USER.test(scheme)) return uri;
    const isSecret =
      /^(?:https?|ftps?|git)$/i.test(scheme) ||
      pass === "x-oauth-basic" ||
      (looksLikeToken(user) && !PERSON.test(user));
    return isSecret ? new URIish({ ...uri, user, pass }, true) : uri;
  }

  /** The password. Logging or serializing a URIish does not show it. */
  get pass(): string | null {
    return this.#pass;
  }

  /** A copy with some parts changed. */
  with(changes: Partial<URIParts>): URIish {
    const parts = { ...this, user: this.user, pass: this.#pass, ...changes };
    const keepRaw = changes.path === undefined && hasEscapes(parts) === hasEscapes(this);
    const rawPath = keepRaw ? this.rawPath : hasEscapes(parts) ? parts.path.replaceAll("%", "%25") : parts.path;
    return new URIish({ ...parts, rawPath }, this.#hidesUser && parts.user === this.user);
  }

  /** Whether it names a host. */
  isRemote(): boolean {
    return this.host !== null;
  }

  /**
   * The name that a person would give a clone, as in JGit: the path's last part without `.git` or `.bundle`, or the host
   * if there is no path. It may be empty. Throws `INVALID_URI` if the URL has neither.
   */
  getHumanishName(): string {
    const source = this.path === "" || this.path === "/" ? (this.host ?? "") : withoutInnerLogin(this.path);
    const parts = source.split(SEPARATOR);
    while (parts.at(-1) === "") parts.pop();
    const name = parts.at(-1) === ".git" ? parts.at(-2) : parts.at(-1)?.replace(/\.git$/, "");
    if (name === undefined) throw new UsageError("INVALID_URI", `The URL ${this} holds no name. Choose one yourself.`);
    return name.replace(/\.bundle$/, "");
  }

  /** The text without the password. The `uri` of a transport or a result also leaves out a user that may be a token. */
  toString(): string {
    const text = this.#format(this.#hidesUser ? null : this.user, null);
    return hasEscapes(this) ? text : withoutInnerLogin(text);
  }

  toJSON(): string {
    return this.toString();
  }

  /** The text with the password: for connecting, never for showing. */
  toPrivateString(): string {
    return this.#format(this.user, this.#pass);
  }

  #format(user: string | null, pass: string | null): string {
    const quote = hasEscapes(this) ? encode : String;
    const secret = pass === null ? "" : `:${quote(pass)}`;
    const login = user === null && pass === null ? "" : `${quote(user ?? "")}${secret}@`;
    if (!hasEscapes(this))
      return `${this.scheme ?? ""}${this.host === null ? "" : `${login}${this.host}:`}${this.rawPath}`;
    const host = this.host?.startsWith("[") ? this.host : encode(this.host ?? "");
    const slash = this.rawPath === "" || this.rawPath.startsWith("/") ? "" : "/";
    return `${this.scheme}://${login}${host}${this.port === null ? "" : `:${this.port}`}${slash}${this.rawPath}`;
  }
}

/** The scheme without a remote helper's prefix. */
export function ownSchemeOf({ scheme }: Pick<URIParts, "scheme">): string | null {
  return scheme?.replace(/^.*::/, "") || null;
}

/** A path, and `host:path`, are taken as they stand. */
function hasEscapes(parts: Pick<URIParts, "scheme">): boolean {
  return ownSchemeOf(parts) !== null;
}

/** Undoes `forDisplay`, for a URL that names a record or goes to a protocol. */
export function withUserShown(uri: URIish): URIish {
  return uri.user === null ? uri : uri.with({ user: null }).with({ user: uri.user });
}

/** A URL for a command that the user is to run. Without its hidden user, it would silently name another place. */
export function spellForCommand(uri: URIish): string {
  return String(String(uri) === String(withUserShown(uri)) ? uri : uri.with({ user: "USER" }));
}

/** People's names are shorter than this, and the tokens of git hosts are longer. */
export function looksLikeToken(text: string): boolean {
  return text.length >= 16;
}

/** A URL behind a stray space or a helper's name is read as host:path, with its login in that path. */
export function withoutInnerLogin(text: string): string {
  return text.replace(INNER_LOGIN, "://");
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
