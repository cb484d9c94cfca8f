// Preloaded into the helper and the LFS agent, to tell their memory from git's.
const { appendFileSync } = require("node:fs");

const role = process.argv[2] === "lfs-agent" ? "agent" : "helper";

process.on("exit", () =>
  appendFileSync(process.env.BENCH_PEAK_FILE, `${role} ${process.resourceUsage().maxRSS * 1024}\n`),
);
