// All that needs the AWS SDK's S3 client, which is the largest part of a command's start-up.
import {
  type $Command,
  AbortMultipartUploadCommand,
  CompleteMultipartUploadCommand,
  CreateMultipartUploadCommand,
  DeleteObjectCommand,
  GetObjectCommand,
  ListObjectsV2Command,
  PutObjectCommand,
  S3Client,
  type S3ClientResolvedConfig,
  type ServiceInputTypes,
  type ServiceOutputTypes,
  UploadPartCommand,
} from "@aws-sdk/client-s3";
import type { HttpResponse } from "@smithy/core/protocols";
import type { S3Connection } from "../connection.js";
import type { Identity, Keys } from "../credentials/credentials.js";
import { checkReply, type Expected } from "../errors/unexpected-replies.js";
import type { HttpHandler } from "../http/handler.js";
import { muteSdkNotice } from "../sdk-notice.js";
import type { InputOf, Operation, OutputOf } from "./operations.js";

type CommandClass<Name extends Operation> = new (
  input: InputOf<Name>,
) => $Command<InputOf<Name>, OutputOf<Name>, S3ClientResolvedConfig, ServiceInputTypes, ServiceOutputTypes>;

const COMMANDS: { readonly [Name in Operation]: readonly [CommandClass<Name>, Expected] } = {
  GetObject: [GetObjectCommand, "content"],
  PutObject: [PutObjectCommand, "stored"],
  DeleteObject: [DeleteObjectCommand, "deleted"],
  ListObjectsV2: [ListObjectsV2Command, "listing"],
  CreateMultipartUpload: [CreateMultipartUploadCommand, "upload begun"],
  UploadPart: [UploadPartCommand, "stored"],
  CompleteMultipartUpload: [CompleteMultipartUploadCommand, "upload completed"],
  AbortMultipartUpload: [AbortMultipartUploadCommand, "deleted"],
};

export function createClient(connection: S3Connection, identity: Identity, handler: HttpHandler): S3Client {
  const { accessKeyId = "", secretAccessKey = "", sessionToken }: Partial<Keys> = "missing" in identity ? {} : identity;
  muteSdkNotice();
  return new S3Client({
    endpoint: connection.endpoint,
    region: connection.region,
    credentials: { accessKeyId, secretAccessKey, sessionToken },
    ...("missing" in identity && { signer: { sign: async (request) => request } }),
    forcePathStyle: connection.pathStyle,
    useFipsEndpoint: connection.useFips,
    useDualstackEndpoint: connection.useDualStack,
    ignoreConfiguredEndpointUrls: true,
    maxAttempts: 1,
    // Several stores reject the SDK's default CRC32 checksums. The signature covers each body's SHA-256 anyway.
    requestChecksumCalculation: "WHEN_REQUIRED",
    responseChecksumValidation: "WHEN_REQUIRED",
    expectContinueHeader: false,
    requestHandler: handler,
  });
}

/** @param received the reply, if the request has been made already and the client need only interpret it */
export function sendCommand<Name extends Operation>(
  client: S3Client,
  name: Name,
  input: InputOf<Name>,
  { signal, received }: { readonly signal: AbortSignal | undefined; readonly received?: HttpResponse },
): Promise<OutputOf<Name>> {
  const [Command, expected] = COMMANDS[name];
  const command = new Command(input);
  command.middlewareStack.add(
    (next) => async (args) => {
      const result = received ? { response: received } : await next(args);
      await checkReply(result.response as HttpResponse, expected);
      return result;
    },
    { step: "deserialize", priority: "low" },
  );
  return client.send(command, { abortSignal: signal });
}
