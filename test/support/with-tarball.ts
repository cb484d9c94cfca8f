import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { packCheckout } from "./npm.mjs";

export default async function setup(project) {
  const dir = await mkdtemp(join(tmpdir(), "packhorse-tarball-"));
  project.provide("tarball", await packCheckout(process.env, dir));
  return () => rm(dir, { recursive: true });
}
