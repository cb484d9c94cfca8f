import { readdir, readFile, stat } from "node:fs/promises";
import { basename, dirname, join, resolve } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import { messageOf, PluginError, unlessMissing } from "../../support/errors.js";
import { decodeSavedText } from "../../support/text.js";
import type { TransportProtocol } from "../protocol.js";
import { defaultRegistry, type ProtocolRegistry } from "../registry.js";

/** Options of {@link discoverProtocols}. */
export interface DiscoveryOptions {
  /** Searches the `node_modules` folders that a module in this folder sees. Default: where git-packhorse is installed. */
  readonly from?: string;
  /** Where to register, in place of the default registry. */
  readonly registry?: ProtocolRegistry;
}

const PROTOCOL_METHODS = ["getName", "getSchemes", "getRequiredFields", "getOptionalFields", "canHandle", "open"];

/** One instance for each exported class, so that discovering twice registers nothing twice. */
const instances = new WeakMap<object, TransportProtocol>();
/** Likewise each class's `PROTO`, since a getter may make a new one at each call. */
const protos = new WeakMap<object, unknown>();

/**
 * Loads every installed package whose package.json names a module under `packhorse.protocols`, and registers the
 * protocols that the module exports. This runs their code.
 */
export async function discoverProtocols(options: DiscoveryOptions = {}): Promise<TransportProtocol[]> {
  const packages = new Map<string, string>();
  for (const folder of moduleFolders(options.from)) {
    for (const name of await listPackages(folder)) if (!packages.has(name)) packages.set(name, join(folder, name));
  }
  const protocols: TransportProtocol[] = [];
  for (const folder of packages.values()) {
    for (const module of await declaredModules(folder)) protocols.push(...(await loadModule(module)));
  }
  registerOnce(options.registry ?? defaultRegistry, protocols);
  return protocols;
}

/** The `node_modules` folders that Node searches from a folder, nearest first. */
export function moduleFolders(from: string = ownFolder()): string[] {
  const folder = resolve(from);
  const above = dirname(folder) === folder ? [] : moduleFolders(dirname(folder));
  return basename(folder) === "node_modules" ? above : [join(folder, "node_modules"), ...above];
}

/** The protocols of a module file or a package folder; null if nothing is at `path`. */
export async function loadProtocols(path: string): Promise<TransportProtocol[] | null> {
  const found = await unlessMissing(stat(path));
  if (!found) return null;
  const modules = found.isDirectory() ? await declaredModules(path) : [path];
  if (modules.length > 0) return (await Promise.all(modules.map(loadModule))).flat();
  throw new PluginError(
    "PLUGIN_FAILED",
    `${path} is not a plug-in. It needs a valid package.json with "packhorse": { "protocols": "./MODULE.js" }.`,
  );
}

export function registerOnce(registry: ProtocolRegistry, protocols: readonly TransportProtocol[]): void {
  for (const protocol of protocols) {
    if (!registry.getTransportProtocols().includes(protocol)) registry.register(protocol);
  }
}

async function listPackages(folder: string): Promise<string[]> {
  const list = async (path: string): Promise<string[]> => ((await unlessMissing(readdir(path))) ?? []).sort();
  const inScope = async (name: string): Promise<string[]> =>
    name.startsWith("@") ? (await list(join(folder, name))).map((inner) => `${name}/${inner}`) : [name];
  return (await Promise.all((await list(folder)).filter((name) => !name.startsWith(".")).map(inScope))).flat();
}

/** A package that cannot be read declares nothing: one broken neighbour must not stop discovery. */
async function declaredModules(folder: string): Promise<string[]> {
  const declared: unknown = await readFile(join(folder, "package.json"))
    .then((bytes) => JSON.parse(decodeSavedText(bytes)).packhorse?.protocols)
    .catch(() => undefined);
  return [declared].flat().flatMap((module) => (typeof module === "string" ? [resolve(folder, module)] : []));
}

async function loadModule(file: string): Promise<TransportProtocol[]> {
  let protocols: TransportProtocol[];
  try {
    protocols = protocolsIn(await import(pathToFileURL(file).href));
  } catch (cause) {
    const message = `The plug-in ${file} cannot be loaded (${messageOf(cause)}). Reinstall it, or stop using it.`;
    throw new PluginError("PLUGIN_FAILED", message, { cause });
  }
  if (protocols.length > 0) return protocols;
  throw new PluginError(
    "PLUGIN_FAILED",
    `The plug-in ${file} exports no protocol. Export a TransportProtocol from it.`,
  );
}

/** Instances, lists of them, those in static fields as JGit keeps them, and classes that none of these belongs to. */
function protocolsIn(module: Record<string, unknown>): TransportProtocol[] {
  // A CommonJS module's exports are members of its default.
  const exported = [...Object.values(module), ...Object.values(module.default ?? {})].flat();
  const fields = exported.flatMap((value) => (typeof value === "function" ? staticsOf(value) : []));
  const values = [...new Set([...exported, ...fields.flat().filter(isProtocol)])];
  const ready = values.filter(isProtocol);
  const classes = values.filter(
    (value): value is new () => TransportProtocol =>
      typeof value === "function" && value.prototype?.canHandle && !ready.some((one) => one instanceof value),
  );
  // One whose methods are fields looks like an abstract base until it is made, so it is the last resort.
  const complete = classes.filter((Protocol) => isProtocol(Protocol.prototype));
  for (const Protocol of ready.length + complete.length > 0 ? complete : classes) {
    const protocol = instances.get(Protocol) ?? new Protocol();
    instances.set(Protocol, protocol);
    ready.push(protocol);
  }
  return ready.filter(isProtocol);
}

/** A class's own static fields, and its `PROTO` even if that is inherited or a getter. */
function staticsOf(owner: object): unknown[] {
  if (!protos.get(owner)) protos.set(owner, Reflect.get(owner, "PROTO"));
  return Object.values({ ...owner, PROTO: protos.get(owner) });
}

/** By shape, since a plug-in may bring its own copy of this package. */
function isProtocol(value: unknown): value is TransportProtocol {
  return PROTOCOL_METHODS.every((name) => typeof Object(value)[name] === "function");
}

/** A CommonJS bundle has no import.meta. */
function ownFolder(): string {
  return import.meta.url ? dirname(fileURLToPath(import.meta.url)) : __dirname;
}
