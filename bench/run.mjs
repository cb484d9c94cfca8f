// npm run bench, as USAGE shows. docs/performance.md explains the method.
import { cpus, totalmem } from "node:os";
import { resolve } from "node:path";
import { parseArgs } from "node:util";
import { clones } from "./clones.mjs";
import { compare } from "./compare.mjs";
import { GIT_HOST_NEEDS, gitHost } from "./git-host.mjs";
import { GROWTH, growth } from "./growth.mjs";
import { openLab } from "./lab.mjs";
import { LFS, LFS_NEEDS, lfs } from "./lfs.mjs";
import { SFTP_NEEDS, sftp } from "./sftp.mjs";
import { TOOLS } from "./tools.mjs";

const USAGE = `Usage: npm run bench -- [REPO] [--rounds N] [--tools ${Object.keys(TOOLS)}]
       npm run bench -- [REPO] --clones [--replay N] [--rounds N]
       npm run bench -- --growth all|${Object.keys(GROWTH)}
       npm run bench -- --lfs [${Object.keys(LFS)}]
       npm run bench -- --sftp [--rounds N]
       npm run bench -- --git-host [--rounds N]`;

function choose(list, known) {
  const names = list === "all" ? Object.keys(known) : list.split(",");
  const unknown = names.find((name) => !(name in known));
  if (unknown !== undefined) throw new Error(`There is no "${unknown}".\n${USAGE}`);
  return names;
}

/** What the arguments ask for, and what must be installed for it. */
function plan(values, [operand]) {
  if (values.lfs) {
    const names = choose(operand ?? "all", LFS);
    return { needs: LFS_NEEDS, run: (lab) => lfs(lab, names) };
  }
  if (values.growth) {
    const names = choose(values.growth, GROWTH);
    return { needs: [], run: (lab) => growth(lab, names) };
  }
  const rounds = Number(values.rounds);
  if (!(rounds >= 1)) throw new Error(`--rounds takes a number.\n${USAGE}`);
  if (values.sftp) return { needs: SFTP_NEEDS, withCeph: false, run: (lab) => sftp(lab, rounds) };
  if (values["git-host"]) return { needs: GIT_HOST_NEEDS, withCeph: false, run: (lab) => gitHost(lab, rounds) };
  const repo = operand && resolve(process.env.INIT_CWD ?? ".", operand);
  const replay = Number(values.replay);
  if (!(Number.isInteger(replay) && replay >= 1)) throw new Error(`--replay takes a number.\n${USAGE}`);
  if (values.clones) return { needs: [], run: (lab) => clones(lab, { repo, rounds, replay }) };
  const names = choose(values.tools, TOOLS);
  return { needs: names.flatMap((name) => TOOLS[name].needs), run: (lab) => compare(lab, { repo, rounds, names }) };
}

async function main() {
  const { values, positionals } = parseArgs({
    allowPositionals: true,
    options: {
      rounds: { type: "string", default: "5" },
      tools: { type: "string", default: "all" },
      clones: { type: "boolean" },
      replay: { type: "string", default: "200" },
      growth: { type: "string" },
      lfs: { type: "boolean" },
      sftp: { type: "boolean" },
      "git-host": { type: "boolean" },
      help: { type: "boolean", short: "h" },
    },
  });
  if (values.help) return console.log(USAGE);
  const { needs, run, withCeph = true } = plan(values, positionals);
  const lab = await openLab(needs, { withCeph });
  process.once("SIGINT", () => lab.close().finally(() => process.exit(130)));
  try {
    const machine = `${cpus().length} cores of ${cpus()[0].model}, ${Math.round(totalmem() / 2 ** 30)} GiB`;
    console.log(
      `${machine}; Node ${process.version}; ${await lab.user.git("version")}; ${withCeph ? "Ceph" : "sshd"} with 20 ms added`,
    );
    await run(lab);
  } finally {
    await lab.close();
  }
}

main().catch((error) => {
  console.error(error.message);
  process.exitCode = 1;
});
