// git-lfs's custom transfer protocol: one JSON message a line. git-lfs hides our standard error, so errors go in answers.
import { isOid, type LfsPointer } from "../../lfs/pointers.js";
import { throwIfAborted, UsageError } from "../../support/errors.js";
import { type CommandScope, describeFailure } from "../run-command.js";
import { readLines } from "../stdin.js";
import { reserveStdout } from "../stdout.js";
import { Downloads } from "./downloads.js";
import { AgentRemote, type Transfers } from "./remote.js";
import { Uploads } from "./uploads.js";

interface Request {
  readonly event?: unknown;
  readonly operation?: unknown;
  readonly remote?: unknown;
  readonly oid?: unknown;
  readonly size?: unknown;
}

/** The whole of `git packhorse lfs-agent`. */
export async function runLfsAgent({ signal }: CommandScope): Promise<number> {
  reserveStdout();
  let transfers: Transfers | undefined;
  let remote: AgentRemote | undefined;
  try {
    for await (const line of readLines(signal)) {
      const { event, operation, remote: name, oid, size } = parseRequest(line.toString());
      if (event === "terminate") break;
      if (event === "init" && typeof name === "string" && !remote) {
        await answer({}, signal, async () => {
          remote = await AgentRemote.open(name, signal);
          transfers = await (operation === "upload" ? Uploads : Downloads).open(remote);
        });
      } else if (transfers && isOid(oid) && typeof size === "number") await serve(transfers, { oid, size }, signal);
      else throw notGitLfs();
    }
  } finally {
    await remote?.close();
  }
  return 0;
}

function serve(transfers: Transfers, pointer: LfsPointer, signal: AbortSignal): Promise<void> {
  const { oid, size } = pointer;
  let sum = 0;
  const onBytes = (bytesSinceLast: number): void => {
    sum += bytesSinceLast;
    send({ event: "progress", oid, bytesSoFar: Math.min(sum, size), bytesSinceLast });
  };
  return answer({ event: "complete", oid }, signal, () => transfers.transfer(pointer, onBytes));
}

async function answer(reply: object, signal: AbortSignal, work: () => Promise<unknown>): Promise<void> {
  try {
    send({ ...reply, path: await work() });
  } catch (error) {
    throwIfAborted(signal);
    send({ ...reply, error: { code: 1, message: `packhorse: ${describeFailure(error)}` } });
  }
}

function send(message: object): void {
  reserveStdout().write(`${JSON.stringify(message)}\n`);
}

function parseRequest(line: string): Request {
  try {
    return Object(JSON.parse(line));
  } catch {
    throw notGitLfs();
  }
}

function notGitLfs(): UsageError {
  return new UsageError("INVALID_ARGUMENT", "git-lfs runs this command for you. Use git push, or git lfs pull.");
}
