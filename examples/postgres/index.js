// postgres://[user[:password]@]host[:port]/database[/prefix], kept in the table of schema.sql.
import { Readable } from "node:stream";
import { buffer } from "node:stream/consumers";
import { StorageError, StorageProtocol, WalkRemoteObjectDatabase } from "git-packhorse";
import pg from "pg";

const INSERT = "INSERT INTO packhorse_files (key, content) VALUES ($1, $2) ON CONFLICT (key) DO";
const REPLACE = "SET content = $2, version = DEFAULT, modified = DEFAULT";
const CODES = {
  "28P01": "ACCESS_DENIED",
  42501: "ACCESS_DENIED",
  "42P01": "STORE_NOT_FOUND",
  ECONNREFUSED: "UNREACHABLE",
};

export class PostgresDatabase extends WalkRemoteObjectDatabase {
  #pool;

  constructor(uri, timeout = 60) {
    const [, database, ...prefix] = uri.path.split("/");
    super(uri, prefix.join("/"));
    const login = { host: uri.host, port: uri.port, user: uri.user, password: uri.pass, database };
    this.#pool = new pg.Pool({ ...login, connectionTimeoutMillis: timeout * 1000, query_timeout: timeout * 1000 });
    this.#pool.on("error", () => {}); // The pool replaces an idle connection that drops.
  }

  async open(path, options) {
    const file = await this.readVersioned(path, options);
    return file && Readable.from([file.content]);
  }

  async writeFile(path, content, options) {
    const bytes = content instanceof Uint8Array ? content : await buffer(content);
    await this.#query(`${INSERT} UPDATE ${REPLACE}`, [this.resolveKey(path), bytes], options);
  }

  async deleteFile(path, options) {
    await this.#query("DELETE FROM packhorse_files WHERE key = $1", [this.resolveKey(path)], options);
  }

  async *list(folder, options) {
    const columns = "substr(key, length($1) + 1) AS path, length(content) AS size, modified";
    const sql = `SELECT ${columns} FROM packhorse_files WHERE starts_with(key, $1)`;
    yield* (await this.#query(sql, [this.resolveKey(`${folder || "."}/`)], options)).rows;
  }

  async readVersioned(path, options) {
    const sql = "SELECT content, version FROM packhorse_files WHERE key = $1";
    return (await this.#query(sql, [this.resolveKey(path)], options)).rows[0] ?? null;
  }

  // Each is one statement, so PostgreSQL lets exactly one of several rivals change the row.
  async compareAndSwap(path, expected, content, options) {
    const update = `UPDATE packhorse_files ${REPLACE} WHERE key = $1 AND version::text = $3`;
    const [sql, ...more] = expected === null ? [`${INSERT} NOTHING`] : [update, expected];
    return (await this.#query(sql, [this.resolveKey(path), content, ...more], options)).rowCount === 1;
  }

  async close() {
    if (!this.#pool.ending) await this.#pool.end();
  }

  async #query(sql, values, { signal } = {}) {
    let client;
    const hangUp = () => client?.end();
    signal?.addEventListener("abort", hangUp);
    try {
      client = await this.#pool.connect();
      signal?.throwIfAborted();
      const result = await client.query(sql, values);
      client.release();
      return result;
    } catch (cause) {
      client?.release(true);
      signal?.throwIfAborted();
      const message = `${this.getURI()} failed (${cause.message}). Check the URL, and that schema.sql was run there.`;
      throw new StorageError(CODES[cause.code] ?? "STORE_FAILED", message, { cause });
    } finally {
      signal?.removeEventListener("abort", hangUp);
    }
  }
}

export class PostgresProtocol extends StorageProtocol {
  getName = () => "PostgreSQL";
  getSchemes = () => new Set(["postgres"]);
  getRequiredFields = () => new Set(["HOST", "PATH"]);
  getOptionalFields = () => new Set(["USER", "PASS", "PORT"]);
  openDatabase = async (uri, context) => new PostgresDatabase(uri, context.settings.timeout);
}

export default new PostgresProtocol();
