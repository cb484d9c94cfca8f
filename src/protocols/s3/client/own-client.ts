import type { S3Client } from "@aws-sdk/client-s3";
import type { HttpResponse } from "@smithy/core/protocols";
import type { RemoteContext } from "../../../transport/remote/context.js";
import type { S3Connection } from "../connection.js";
import { CredentialCache, type Identity } from "../credentials/credentials.js";
import { checkReply } from "../errors/unexpected-replies.js";
import { HttpHandler } from "../http/handler.js";
import type { InputOf, Operation, OutputOf } from "./operations.js";
import { plainGetOutput, plainGetRequest } from "./plain-get.js";

/**
 * Sends requests as the settings say. A caller's client replaces all of this.
 * Reads do without the SDK's client until something needs it: another operation, or a reply other than 200.
 */
export class OwnClient {
  connection: S3Connection;
  readonly credentials: CredentialCache;
  readonly #handler: HttpHandler;
  #made: { readonly client: S3Client; readonly identity: Identity; readonly connection: S3Connection } | undefined;

  constructor(context: RemoteContext, connection: S3Connection, timeoutMs: number) {
    this.connection = connection;
    this.#handler = new HttpHandler(context, timeoutMs, connection.caBundle);
    const tools = { handler: this.#handler, signal: this.#handler.closed };
    this.credentials = new CredentialCache((previous) => connection.findCredentials({ ...tools, previous }));
  }

  async send<Name extends Operation>(
    name: Name,
    input: InputOf<Name>,
    identity: Identity,
    signal: AbortSignal | undefined,
  ): Promise<OutputOf<Name>> {
    // Once there is a client, it may know better: how far the clock is off, for one.
    const received =
      name === "GetObject" && !this.#made
        ? await this.#get(input as InputOf<"GetObject">, identity, signal)
        : undefined;
    if (received?.statusCode === 200) {
      await checkReply(received, "content");
      return plainGetOutput(received);
    }
    const { createClient, sendCommand } = await import("./sdk-client.js");
    const { connection } = this;
    if (this.#made?.identity !== identity || this.#made.connection !== connection)
      this.#made = { client: createClient(connection, identity, this.#handler), identity, connection };
    return sendCommand(this.#made.client, name, input, { signal, received });
  }

  /** Closes the sockets, and ends a search for credentials. */
  async close(): Promise<void> {
    this.#handler.close();
    await this.credentials.settle();
  }

  /** Undefined if the client must make the request. */
  async #get(
    input: InputOf<"GetObject">,
    identity: Identity,
    abortSignal: AbortSignal | undefined,
  ): Promise<HttpResponse | undefined> {
    const request = await plainGetRequest(this.connection, identity, input);
    if (!request) return undefined;
    const { response } = await this.#handler.handle(request, { abortSignal });
    if (response.statusCode !== 403) return response;
    // A policy or a gateway may admit only the SDK's user agent, so the client asks again.
    response.body.destroy();
    return undefined;
  }
}
