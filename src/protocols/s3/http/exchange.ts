// One HTTP request on one agent. The SDK's own handler writes a body in one piece, which hides an upload's progress.
import { type ClientRequest, request as httpRequest, type IncomingMessage } from "node:http";
import { request as httpsRequest, type RequestOptions } from "node:https";
import type { Socket } from "node:net";
import { abortErrorOf, throwIfAborted } from "../../../support/errors.js";
import { StallError, type StallWatch, type Transfer } from "./stall-watch.js";

interface Exchange {
  readonly options: RequestOptions;
  readonly body: Uint8Array;
  /** 0 waits for ever. */
  readonly connectTimeoutMs: number;
  readonly watch: StallWatch;
  readonly signal: AbortSignal | undefined;
}

export class ConnectTimeout extends StallError {
  override readonly message = "no connection was made in time";
}

/** A proxy's refusal to open a tunnel, or to pass a request on. */
export class ProxyRefusal extends Error {
  readonly status: number;

  constructor(status: number, reason: string | undefined) {
    super(`it answered ${status} ${reason ?? ""}`.trim());
    this.status = status;
  }
}

const PIECE_BYTES = 256 * 1024;

/** Resolves when the reply's headers are here. Its body stays under the watch and the signal. */
export function exchange({ options, body, connectTimeoutMs, watch, signal }: Exchange): Promise<IncomingMessage> {
  return new Promise((resolve, reject) => {
    throwIfAborted(signal);
    const request = (options.protocol === "https:" ? httpsRequest : httpRequest)(options);
    let reply: IncomingMessage | undefined;
    const transfer: Transfer = {
      socket: undefined,
      unconfirmed: 0,
      isSending: true,
      isWaiting: () => !reply || (!reply.complete && reply.readableLength < reply.readableHighWaterMark),
      fail(error: Error): void {
        finish();
        reject(error);
        reply?.destroy(error);
        request.destroy();
      },
    };
    const abort = (): void => signal && transfer.fail(abortErrorOf(signal));
    const connecting =
      connectTimeoutMs > 0 ? setTimeout(() => transfer.fail(new ConnectTimeout()), connectTimeoutMs) : undefined;
    function finish(): void {
      clearTimeout(connecting);
      watch.remove(transfer);
      signal?.removeEventListener("abort", abort);
    }

    signal?.addEventListener("abort", abort);
    request.on("error", transfer.fail).once("close", finish);
    request.once("proxyConnect", ({ statusCode = 200, statusText }: { statusCode?: number; statusText?: string }) => {
      if (statusCode !== 200) transfer.fail(new ProxyRefusal(statusCode, statusText));
    });
    request.once("socket", (socket: Socket) => {
      const connected = (): void => {
        clearTimeout(connecting);
        transfer.socket = socket;
        if (!request.destroyed) watch.add(transfer);
      };
      if (socket.connecting) socket.once("connect", connected);
      else connected();
      // Not before: a proxy's agent prints what is already written, signature and all, when DEBUG is set.
      if (!request.destroyed) writeInPieces(request, body, transfer, () => reply !== undefined);
    });
    request.once("response", (response: IncomingMessage) => {
      reply = response;
      transfer.unconfirmed = 0;
      // A refusal can come before the whole body has gone, and the connection is then of no further use.
      response.once("close", () => request.writableEnded || request.destroy());
      resolve(response);
    });
  });
}

function writeInPieces(request: ClientRequest, body: Uint8Array, transfer: Transfer, isAnswered: () => boolean): void {
  const end = Math.min(body.length, transfer.unconfirmed + PIECE_BYTES);
  const piece = body.subarray(transfer.unconfirmed, end);
  const written = (error?: Error | null): void => {
    if (error || isAnswered() || request.destroyed) return;
    transfer.unconfirmed = end;
    transfer.isSending = end < body.length;
    if (transfer.isSending) writeInPieces(request, body, transfer, isAnswered);
  };
  if (body.length === 0) request.end(written);
  else if (end === body.length) request.end(piece, written);
  else request.write(piece, written);
}
