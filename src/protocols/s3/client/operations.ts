// The S3 operations that we use. They go by name, so that nothing need load the SDK's client before one is sent.
import type * as S3 from "@aws-sdk/client-s3";

/** Each operation's input and output. */
interface Operations {
  GetObject: [S3.GetObjectCommandInput, S3.GetObjectCommandOutput];
  PutObject: [S3.PutObjectCommandInput, S3.PutObjectCommandOutput];
  DeleteObject: [S3.DeleteObjectCommandInput, S3.DeleteObjectCommandOutput];
  ListObjectsV2: [S3.ListObjectsV2CommandInput, S3.ListObjectsV2CommandOutput];
  CreateMultipartUpload: [S3.CreateMultipartUploadCommandInput, S3.CreateMultipartUploadCommandOutput];
  UploadPart: [S3.UploadPartCommandInput, S3.UploadPartCommandOutput];
  CompleteMultipartUpload: [S3.CompleteMultipartUploadCommandInput, S3.CompleteMultipartUploadCommandOutput];
  AbortMultipartUpload: [S3.AbortMultipartUploadCommandInput, S3.AbortMultipartUploadCommandOutput];
}

export type Operation = keyof Operations;
export type InputOf<Name extends Operation> = Operations[Name][0];
export type OutputOf<Name extends Operation> = Operations[Name][1];

/** Sends one request, and fails unless its reply is of the right kind. That holds with a caller's own client too. */
export type Send = <Name extends Operation>(name: Name, input: InputOf<Name>) => Promise<OutputOf<Name>>;
