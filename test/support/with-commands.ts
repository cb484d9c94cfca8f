import { buildCommands } from "./commands.mjs";

export default async function setup(project) {
  const commands = await buildCommands();
  project.provide("bin", commands.bin);
  project.provide("outerEnv", { ...process.env });
  return commands.close;
}
