import { startMinio } from "./minio.mjs";

export default async function setup(project) {
  const minio = await startMinio();
  project.provide("s3Server", minio.url);
  return minio.close;
}
