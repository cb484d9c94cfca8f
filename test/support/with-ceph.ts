import { startCeph } from "./ceph.mjs";

export default async function setup(project) {
  const ceph = await startCeph();
  project.provide("s3Server", ceph.url);
  return ceph.close;
}
