import { startCeph } from "./ceph.mjs";

/** Each project loads this file anew, yet one Ceph serves them all: they are set up in turn, and end together. */
const RUNNING = Symbol.for("git-packhorse.test.ceph");

export default async function setup(project) {
  const isFirst = !globalThis[RUNNING];
  globalThis[RUNNING] ??= await startCeph();
  project.provide("s3Server", globalThis[RUNNING].url);
  if (isFirst) return globalThis[RUNNING].close;
}
