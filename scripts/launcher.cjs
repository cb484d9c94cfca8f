// Starts a command from its bundled chunks, keeping V8's compiled code between runs: compiling is most of start-up.
// The build copies this file beside the commands.
const { createHash } = require("node:crypto");
const fs = require("node:fs");
const { createRequire, isBuiltin } = require("node:module");
const path = require("node:path");
const { Script } = require("node:vm");

const DIGEST_BYTES = 32;
const UNUSED_FILE_LIFETIME = 30 * 24 * 60 * 60 * 1000;
// Code in the cache gets run, so it must be the user's own. No checkout by git gives a file this mode.
const FILE_MODE = 0o400;
const FOLDER_MODE = 0o700;

const modules = new Map();
const compiled = [];
const cacheFolder = findCacheFolder();

const sha256 = (...parts) => parts.reduce((hash, part) => hash.update(part), createHash("sha256")).digest();

function isPrivate(stats, mode) {
  return stats.uid === process.geteuid() && (stats.mode & 0o777) === mode;
}

/** No cache is used wherever anything is amiss: a read-only home, another user's home under sudo, Windows. */
function findCacheFolder() {
  const { XDG_CACHE_HOME, HOME = "", PACKHORSE_NO_CODE_CACHE } = process.env;
  const base = XDG_CACHE_HOME || path.join(HOME, ".cache");
  if (PACKHORSE_NO_CODE_CACHE || !process.geteuid || !path.isAbsolute(base)) return undefined;
  const folder = path.join(base, "git-packhorse");
  try {
    const nearest = [folder, base, path.dirname(base)].find((candidate) => fs.existsSync(candidate));
    if (fs.statSync(nearest).uid !== process.geteuid()) return undefined;
    if (nearest !== folder) fs.mkdirSync(folder, { recursive: true, mode: FOLDER_MODE });
    return isPrivate(fs.lstatSync(folder), FOLDER_MODE) ? folder : undefined;
  } catch {
    return undefined;
  }
}

/** V8 checks only its own version and the source's length, so the name binds the source, and a digest the code. */
function cacheNameOf(filename, source) {
  return `${path.parse(filename).name}-${sha256(process.version, process.arch, filename, source).toString("hex")}`;
}

function readCache(name) {
  let fd;
  try {
    fd = fs.openSync(path.join(cacheFolder, name), "r");
    if (!isPrivate(fs.fstatSync(fd), FILE_MODE)) return undefined;
    const bytes = fs.readFileSync(fd);
    const code = bytes.subarray(DIGEST_BYTES);
    return sha256(name, code).equals(bytes.subarray(0, DIGEST_BYTES)) ? code : undefined;
  } catch {
    return undefined;
  } finally {
    if (fd !== undefined) fs.closeSync(fd);
  }
}

function writeCacheFile(name, bytes) {
  const temporary = path.join(cacheFolder, `${name}.${process.pid}`);
  fs.writeFileSync(temporary, bytes, { mode: FILE_MODE, flag: "wx" });
  fs.renameSync(temporary, path.join(cacheFolder, name));
}

/**
 * Runs at exit, when V8 has compiled the functions that the command really uses. A new combination of files means
 * another kind of work, such as the first fetch after a push, so it adds its functions to the files that are there.
 */
function writeCache() {
  if (compiled.length === 0) return;
  const combination = `seen-${sha256(...compiled.map(({ name }) => name).sort()).toString("hex")}`;
  const isComplete = compiled.every(({ cachedBytes }) => cachedBytes > 0);
  if (isComplete && fs.existsSync(path.join(cacheFolder, combination))) return;
  try {
    writeCacheFile(combination, "");
    for (const name of fs.readdirSync(cacheFolder)) {
      const file = path.join(cacheFolder, name);
      if (Date.now() - fs.statSync(file).atimeMs > UNUSED_FILE_LIFETIME) fs.unlinkSync(file);
    }
    for (const { name, script, cachedBytes } of compiled) {
      const code = script.createCachedData();
      // In a long run, V8 forgets the code that it has not used lately.
      if (code.length > cachedBytes) writeCacheFile(name, Buffer.concat([sha256(name, code), code]));
    }
  } catch {
    // A full disk or a rival run costs only speed.
  }
}

function compile(filename) {
  const source = fs.readFileSync(filename);
  const name = cacheFolder && cacheNameOf(filename, source);
  const cachedData = name && readCache(name);
  const wrapped = `(function (module, exports, require, importModule, __filename, __dirname) {${source}\n})`;
  const script = new Script(wrapped, { filename, cachedData });
  if (name) compiled.push({ name, script, cachedBytes: script.cachedDataRejected === false ? cachedData.length : 0 });
  return script.runInThisContext();
}

function load(filename) {
  if (modules.has(filename)) return modules.get(filename).exports;
  const module = { exports: {} };
  const folder = path.dirname(filename);
  const isOurs = (specifier) => specifier === "openpgp" || specifier.startsWith("./");

  function requireModule(specifier) {
    if (!isOurs(specifier)) return (isBuiltin(specifier) ? require : createRequire(filename))(specifier);
    if (specifier === "openpgp") return load(require.resolve(specifier));
    // The build joins chunks into groups, and `./GROUP.js#CHUNK` names one of those.
    const [file, chunk] = specifier.slice(1).split("#");
    return chunk ? load(folder + file)[chunk] : load(folder + file);
  }

  // Code that comes from a cache cannot use `import()`, so the build turns each into a call of this.
  async function importModule(specifier, options) {
    if (typeof specifier !== "string") return import(specifier, options);
    if (isOurs(specifier)) return requireModule(specifier);
    if (!isBuiltin(specifier)) return import(specifier, options);
    return Object.create(require(specifier), { default: { value: require(specifier) } });
  }

  modules.set(filename, module);
  compile(filename).call(module.exports, module, module.exports, requireModule, importModule, filename, folder);
  return module.exports;
}

/** An early Node 20 calls its Ed25519 and X25519 experimental, which would make every quiet push speak. */
function muteCurveWarnings() {
  const { emitWarning } = process;
  process.emitWarning = (warning, ...rest) => {
    if (!/^The (?:Ed|X)(?:25519|448) Web Crypto API/.test(warning)) emitWarning.call(process, warning, ...rest);
  };
}

module.exports = function launch(command) {
  muteCurveWarnings();
  process.once("exit", writeCache);
  load(path.join(__dirname, "chunks", `${command}.js`));
};
