import type { TransportProtocol } from "../transport/protocol.js";
import { AmazonS3Protocol } from "./amazon-s3/protocol.js";
import { DirProtocol } from "./dir/protocol.js";
import { GitHostProtocol } from "./git-host/protocol.js";
import { S3Protocol } from "./s3/protocol.js";
import { SftpProtocol } from "./sftp/protocol.js";

/** The built-in protocols for stores of files: all that the remote helpers use. */
export function storageProtocols(): TransportProtocol[] {
  return [new S3Protocol(), new AmazonS3Protocol(), new DirProtocol(), new SftpProtocol(), new GitHostProtocol()];
}
