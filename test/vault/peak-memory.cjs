// Preloaded into a command: writes its peak memory in MiB to a file.
process.on("exit", () => {
  require("node:fs").writeFileSync(process.env.PEAK_MEMORY_FILE, String(process.resourceUsage().maxRSS >> 10));
});
