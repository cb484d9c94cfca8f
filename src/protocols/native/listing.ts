// Lists the refs of a server on the network, through git's own clients.
import { isFullRefName, isObjectId } from "../../git/names.js";
import type { Ref } from "../../git/refs/refs.js";
import { decodeText, splitLines } from "../../support/text.js";
import type { OperationOptions } from "../../transport/options.js";
import { REMOTE, type Server, type Service } from "./server.js";

export interface Advertisement {
  readonly refs: readonly Ref[];
  readonly agent: string | null;
}

/** Gathers refs from any form of listing. Names that git would not store are dropped, as git drops them. */
export class RefList {
  readonly #ids = new Map<string, string>();
  readonly #targets = new Map<string, string>();

  /** A name that ends in `^{}` gives a tag's peeled value. */
  add(name: string, id: string): void {
    if (isObjectId(id)) this.#ids.set(name, id);
  }

  link(name: string, target: string): void {
    if (isFullRefName(target)) this.#targets.set(name, target);
  }

  toRefs(): Ref[] {
    return [...this.#ids].flatMap(([name, objectId]) => {
      const [peeledObjectId, target] = [this.#ids.get(`${name}^{}`), this.#targets.get(name)];
      const ref = { name, objectId, ...(peeledObjectId && { peeledObjectId }), ...(target && { target }) };
      return name === "HEAD" || isFullRefName(name) ? [ref] : [];
    });
  }
}

export async function listOverNetwork(
  server: Server,
  service: Service,
  prefixes: readonly string[],
  options: OperationOptions,
): Promise<Advertisement> {
  const { args, input } = commandFor(server, service, prefixes);
  const result = await server.git(args, { ...options, env: server.getEnvironment(), input });
  if (result.code !== 0) throw server.failure(result);
  const list = new RefList();
  for (const line of splitLines(decodeText(result.stdout))) {
    const [first = "", second = "", third = ""] = line.split(/[ \t]/);
    if (first === "ref:") list.link(third, second);
    else list.add(second, first);
  }
  return { refs: list.toRefs(), agent: null };
}

function commandFor(server: Server, service: Service, prefixes: readonly string[]): { args: string[]; input?: string } {
  const { program, address, context } = server;
  if (service === "uploadPack") {
    const custom = program ? [`--upload-pack=${program}`] : [];
    return { args: ["ls-remote", "--symref", ...custom, ...narrowing(prefixes), REMOTE] };
  }
  // A server may show pushers other refs than it shows readers, so the service that will take the push is asked.
  if (address.kind === "http") {
    return { args: [`remote-${context.uri.scheme}`, REMOTE, address.url], input: "list for-push\n\n" };
  }
  return { args: ["-c", "protocol.version=0", "ls-remote", `--upload-pack=${program ?? "git-receive-pack"}`, REMOTE] };
}

/** These two are the only prefixes that `git ls-remote` can send. */
function narrowing(prefixes: readonly string[]): string[] {
  const kinds = prefixes.map((prefix) => /^refs\/(heads|tags)\//.exec(prefix)?.[1]);
  return kinds.includes(undefined) ? [] : Array.from(new Set(kinds), (kind) => `--${kind}`);
}
