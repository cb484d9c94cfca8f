export function median(values) {
  const sorted = values.toSorted((left, right) => left - right);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

/** The median of each field of some measurements. */
export function medians(samples) {
  return Object.fromEntries(Object.keys(samples[0]).map((key) => [key, median(samples.map((sample) => sample[key]))]));
}

export function bytes(count) {
  if (count >= 2 ** 20) return `${(count / 2 ** 20).toFixed(count >= 2 ** 26 ? 0 : 1)} MiB`;
  return count === 0 ? "0" : `${(count / 1024).toFixed(1)} KiB`;
}

export const COSTS = ["Seconds", "Requests", "Sent", "Received", "Peak memory"];

export function costs({ seconds, requests, up, down, peak }) {
  return [seconds.toFixed(2), requests, bytes(up), bytes(down), bytes(peak)];
}

/** Prints a Markdown table. */
export function printTable(title, header, rows) {
  const cells = [header, ...rows].map((row) => row.map(String));
  const widths = header.map((_, column) => Math.max(...cells.map((row) => row[column].length)));
  const line = (row) => `| ${row.map((cell, column) => cell.padEnd(widths[column])).join(" | ")} |`;
  const rule = widths.map((width) => "-".repeat(width));
  console.log(["", title, "", ...[cells[0], rule, ...cells.slice(1)].map(line)].join("\n"));
}
