import { InterruptedError, StorageError } from "../../support/errors.js";
import { whilePrompting } from "../../support/progress.js";
import { printable } from "../../support/text.js";
import { baseFolderOf, type RemoteContext } from "../../transport/remote/context.js";
import type { Address } from "./address.js";
import { brokenProtocol, connectionLost, explainLogin, Refusal, STATUS, textBeforeSftp } from "./errors.js";
import { encodePacket, type Field, MalformedPacket, REQUEST, type Reply, ReplyReader } from "./packets.js";
import { Ssh } from "./ssh.js";
import { sshCommandFor, trialCommandFor } from "./ssh-command.js";

const VERSION = 3;
/** The greeting has no id, so it takes one that no request gets. */
const GREETING_ID = -1;
/** A login that takes longer may be waiting for the user to act on what ssh has said. */
const SLOW_LOGIN_MS = 1000;

type ReplyOf<Kind extends Reply["kind"]> = Extract<Reply, { kind: Kind }>;

interface Pending {
  readonly kind: Reply["kind"];
  readonly resolve: (reply: Reply) => void;
  readonly reject: (error: unknown) => void;
}

/** One ssh that speaks SFTP. Any number of requests may be under way. Once it has failed, they all fail alike. */
export class Connection {
  /** For messages. */
  readonly server: string;
  readonly #context: RemoteContext;
  readonly #ssh: Ssh;
  readonly #reader = new ReplyReader();
  readonly #pending = new Map<number, Pending>();
  #extensions: ReadonlySet<string> | undefined;
  #nextId = 0;
  #failure: { readonly error: unknown; readonly ended: Promise<void> } | undefined;
  #silence: NodeJS.Timeout | undefined;
  /** What came before the greeting, on each of ssh's outputs. */
  #early = { stdout: Buffer.alloc(0), stderr: "" };

  constructor(address: Address, context: RemoteContext) {
    this.server = address.destination;
    this.#context = context;
    this.#ssh = new Ssh(sshCommandFor(address, context), {
      cwd: baseFolderOf(context.local),
      env: context.env,
      onData: (chunk: Buffer): void => this.#receive(chunk),
      onStderr: (text: string): void => {
        if (!this.#extensions) this.#early.stderr = (this.#early.stderr + text).slice(-16_384);
      },
    });
    this.#ssh.ended.then((exit) =>
      this.#fail(
        this.#extensions
          ? connectionLost(this.server, exit)
          : explainLogin(this.server, trialCommandFor(address), exit),
      ),
    );
  }

  get hasGreeted(): boolean {
    return this.#extensions !== undefined;
  }

  get hasFailed(): boolean {
    return this.#failure !== undefined;
  }

  /** Waits for the login, during which ssh may ask questions, and for the server's greeting. */
  async greet(): Promise<void> {
    const { monitor } = this.#context.options;
    const relay = (): void => {
      const lines = this.#early.stderr.split(/\r*\n/);
      this.#early.stderr = lines.pop() ?? "";
      for (const line of lines) if (line.trim() !== "") monitor?.warning?.(`ssh: ${printable(line)}`);
    };
    const relaying = setInterval(() => {
      try {
        relay();
      } catch (error) {
        this.#fail(error);
      }
    }, SLOW_LOGIN_MS);
    const { version } = await whilePrompting(monitor, () =>
      this.#send("version", GREETING_ID, encodePacket(REQUEST.init, [VERSION])),
    ).finally(() => clearInterval(relaying));
    relay();
    if (version === VERSION) return;
    throw new StorageError("STORE_FAILED", `${this.server} speaks version ${version} of SFTP. Version 3 is needed.`);
  }

  offers(extension: string): boolean {
    return this.#extensions?.has(extension) ?? false;
  }

  /** Sends a request at once. A status other than success is thrown as a {@link Refusal}. */
  request<Kind extends Reply["kind"]>(kind: Kind, type: number, ...fields: Field[]): Promise<ReplyOf<Kind>> {
    const id = this.#nextId++ % 2 ** 32;
    return this.#send(kind, id, encodePacket(type, [id, ...fields]));
  }

  /** Fails what is under way with `reason`, and waits until ssh has ended. */
  async close(reason: unknown): Promise<void> {
    this.#fail(reason, this.hasGreeted);
    await this.#failure?.ended;
  }

  #send<Kind extends Reply["kind"]>(kind: Kind, id: number, packet: Uint8Array[]): Promise<ReplyOf<Kind>> {
    if (this.#failure) return Promise.reject(this.#failure.error);
    return new Promise((resolve, reject) => {
      if (this.#pending.size === 0) this.#setWaiting(true);
      this.#pending.set(id, { kind, resolve: resolve as Pending["resolve"], reject });
      this.#ssh.send(packet);
    });
  }

  #receive(chunk: Buffer): void {
    if (this.#failure) return;
    this.#silence?.refresh();
    if (!this.#extensions) this.#early.stdout = Buffer.concat([this.#early.stdout, chunk]).subarray(0, 1024);
    try {
      for (const reply of this.#reader.read(chunk)) this.#deliver(reply);
    } catch (error) {
      if (!(error instanceof MalformedPacket)) this.#fail(error);
      else if (this.#extensions || this.#early.stdout[0] === 0) this.#fail(brokenProtocol(this.server, error.message));
      else this.#fail(textBeforeSftp(this.server, this.#early.stdout));
    }
  }

  #deliver(reply: Reply): void {
    const id = reply.kind === "version" ? GREETING_ID : reply.id;
    const pending = this.#pending.get(id);
    if (!pending) throw new MalformedPacket("a reply to no request");
    if (reply.kind === "status" && reply.status !== STATUS.ok) pending.reject(new Refusal(reply.status, reply.words));
    else if (reply.kind === pending.kind) pending.resolve(reply);
    else throw new MalformedPacket("the wrong kind of reply");
    if (reply.kind === "version") this.#extensions = reply.extensions;
    this.#pending.delete(id);
    if (this.#pending.size === 0) this.#setWaiting(false);
  }

  #setWaiting(isWaiting: boolean): void {
    this.#ssh.setBusy(isWaiting);
    clearTimeout(this.#silence);
    this.#silence = undefined;
    const seconds = this.#context.settings.timeout;
    if (!isWaiting || !seconds) return;
    const message = `${this.server} was silent for ${seconds} s. Try again, or raise the timeout.`;
    this.#silence = setTimeout(() => this.#fail(new InterruptedError("TIMEOUT", message)), seconds * 1000);
  }

  #fail(error: unknown, mayLogOut = false): void {
    if (this.#failure) return;
    this.#setWaiting(false);
    this.#failure = { error, ended: mayLogOut ? this.#ssh.end() : this.#ssh.end(0) };
    for (const { reject } of this.#pending.values()) reject(error);
    this.#pending.clear();
  }
}
