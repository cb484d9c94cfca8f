// Reads a Vitest JSON report. Prints "PASSED FAILED", and appends what went wrong to the second file.
import { appendFileSync, readFileSync } from "node:fs";
import { relative } from "node:path";
import { stripVTControlCharacters } from "node:util";

const LINES_OF_A_FAILURE = 8;
const LINE_LENGTH = 200;

const [reportFile, failuresFile] = process.argv.slice(2);
const { testResults, numPassedTests, numTotalTests } = JSON.parse(readFileSync(reportFile, "utf8"));

function record(title, message) {
  const lines = stripVTControlCharacters(message).split("\n").slice(0, LINES_OF_A_FAILURE);
  appendFileSync(failuresFile, `${title}\n${lines.map((line) => `    ${line.slice(0, LINE_LENGTH)}\n`).join("")}`);
}

for (const { name, message, assertionResults } of testResults) {
  const file = relative(".", name);
  if (message) record(file, message);
  for (const { status, fullName, failureMessages } of assertionResults)
    if (status === "failed" || (status !== "passed" && !message))
      record(`${file} > ${fullName}`, failureMessages?.[0] ?? "did not run");
}
console.log(`${numPassedTests} ${numTotalTests - numPassedTests}`);
