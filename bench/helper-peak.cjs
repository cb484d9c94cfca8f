// Preloaded into the helper, to tell its memory from git's.
const { appendFileSync } = require("node:fs");

process.on("exit", () => appendFileSync(process.env.BENCH_PEAK_FILE, `${process.resourceUsage().maxRSS * 1024}\n`));
