// Lists the refs of a repository on this machine by speaking to its upload-pack or receive-pack: no git command can
// send ref prefixes of our choice.
import { PassThrough } from "node:stream";
import { parseBoolean } from "../../git/config.js";
import { shellArgs, withoutRepository } from "../../git/run.js";
import { TransportError } from "../../support/errors.js";
import { decodeText, encodeText, printable } from "../../support/text.js";
import type { OperationOptions } from "../../transport/options.js";
import type { RemoteContext } from "../../transport/remote/context.js";
import { type Advertisement, RefList } from "./listing.js";
import type { Server, Service } from "./server.js";

const FLUSH = "0000";
const DELIMITER = "0001";
/** Stands for 0. After a real 0 the rest of our input is waited for, and a program that said nothing never gets any. */
const SUCCESS = 99;
/** A server tries each prefix on each ref, so a long list costs more than it saves. */
const MAX_PREFIXES = 256;

export async function listLocally(
  server: Server,
  service: Service,
  prefixes: readonly string[],
  options: OperationOptions,
): Promise<Advertisement> {
  const { config, env, uri } = server.context;
  if (!isFileAllowed(server.context)) throw server.failure({ code: 128, stderr: "transport 'file' not allowed" });
  const version = service === "uploadPack" ? (config.get("protocol.version") ?? "2") : "0";
  const requests = new PassThrough();
  const sections: string[][] = [];
  const reader = new PacketReader(String(uri), (lines) => {
    sections.push(lines);
    if (sections.length > 1) return;
    requests.end(lines[0] === "version 2" ? listRequest(lines, prefixes) : FLUSH);
  });

  const own = service === "uploadPack" ? "upload-pack" : "receive-pack";
  const { url } = server.address;
  const script = `unset GIT_DIR GIT_PREFIX GIT_CONFIG_PARAMETERS\n${server.program ?? `git ${own}`} "$@" && exit ${SUCCESS}`;
  const result = await server
    .run(shellArgs(script, [url]), {
      ...options,
      env: {
        ...withoutRepository(env),
        GIT_DIR: "/dev/null",
        GIT_PROTOCOL: version === "0" ? undefined : `version=${version}`,
      },
      input: requests,
      onOutput: (chunk) => reader.read(chunk),
    })
    .finally(() => requests.destroy());
  const [first, second] = sections;
  if (result.code !== SUCCESS || !first || (first[0] === "version 2" && !second)) {
    throw server.failure({ ...result, stderr: result.stderr || "it listed no refs" });
  }
  return second ? parseVersion2(first, second) : parseVersion0(first);
}

/** Cuts git's pkt-lines into sections that each end with a flush. */
class PacketReader {
  readonly #subject: string;
  readonly #onSection: (lines: string[]) => void;
  #rest: Buffer = Buffer.alloc(0);
  #lines: string[] = [];

  constructor(subject: string, onSection: (lines: string[]) => void) {
    this.#subject = subject;
    this.#onSection = onSection;
  }

  read(chunk: Buffer): void {
    this.#rest = Buffer.concat([this.#rest, chunk]);
    while (this.#rest.length >= 4) {
      const prefix = this.#rest.toString("latin1", 0, 4);
      if (!/^(?!000[123])[0-9a-f]{4}$/i.test(prefix))
        throw this.#failure("does not speak git's protocol", this.#rest.toString());
      const length = Math.max(4, Number.parseInt(prefix, 16));
      if (this.#rest.length < length) return;
      const line = decodeText(this.#rest.subarray(4, length)).replace(/\n$/, "");
      this.#rest = this.#rest.subarray(length);
      if (line.startsWith("ERR ")) throw this.#failure("reports an error", line.slice(4));
      if (prefix === FLUSH) this.#onSection(this.#lines.splice(0));
      else this.#lines.push(line);
    }
  }

  #failure(what: string, text: string): TransportError {
    const message = `${this.#subject} ${what} (${printable(text.slice(0, 200))}). Check the program that serves it.`;
    return new TransportError("REMOTE_FAILED", message);
  }
}

function listRequest(capabilities: readonly string[], prefixes: readonly string[]): Buffer {
  const packet = (text: string): string => `${(encodeText(text).length + 5).toString(16).padStart(4, "0")}${text}\n`;
  const format = capabilities.filter((line) => line.startsWith("object-format="));
  const fits = prefixes.length <= MAX_PREFIXES && prefixes.every((prefix) => prefix.length < 4096);
  const wishes = ["peel", "symrefs", ...(fits ? prefixes.map((prefix) => `ref-prefix ${prefix}`) : [])];
  return encodeText(
    [...["command=ls-refs", ...format].map(packet), DELIMITER, ...wishes.map(packet), FLUSH, FLUSH].join(""),
  );
}

function parseVersion2(capabilities: readonly string[], lines: readonly string[]): Advertisement {
  const list = new RefList();
  for (const line of lines) {
    const [id = "", name = "", ...attributes] = line.split(" ");
    list.add(name, id);
    list.add(`${name}^{}`, valueAfter("peeled:", attributes) ?? "");
    list.link(name, valueAfter("symref-target:", attributes) ?? "");
  }
  return { refs: list.toRefs(), agent: valueAfter("agent=", capabilities) };
}

function parseVersion0(lines: readonly string[]): Advertisement {
  const list = new RefList();
  const capabilities: string[] = [];
  for (const line of lines) {
    const [entry = "", extra] = line.split("\0");
    const [id = "", name = ""] = entry.split(" ");
    list.add(name, id);
    if (extra) capabilities.push(...extra.split(" "));
  }
  list.link("HEAD", valueAfter("symref=HEAD:", capabilities) ?? "");
  return { refs: list.toRefs(), agent: valueAfter("agent=", capabilities) };
}

function valueAfter(key: string, words: readonly string[]): string | null {
  return words.find((word) => word.startsWith(key))?.slice(key.length) ?? null;
}

/** git applies this rule itself wherever it does the connecting. */
function isFileAllowed({ config, env }: RemoteContext): boolean {
  if (env.GIT_ALLOW_PROTOCOL !== undefined) return env.GIT_ALLOW_PROTOCOL.split(":").includes("file");
  const policy = (config.get("protocol.file.allow") ?? config.get("protocol.allow") ?? "user").toLowerCase();
  return policy === "always" || (policy === "user" && parseBoolean(env.GIT_PROTOCOL_FROM_USER ?? "1") === true);
}
