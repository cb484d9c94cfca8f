// Preloaded into a command through NODE_OPTIONS, to stop it between the steps that it takes in WATCHED_FOLDER.
//   KILL_AT_CHANGE=N       it dies when the folder has changed for the Nth time
//   PAUSE_BEFORE_COMMIT=F  with the lock held and the version checked, it creates F and waits until F is gone
//   STEP_LOG=F             each rename and fsync is noted in F
const fs = require("node:fs");
const { relative } = require("node:path");
const { setTimeout: sleep } = require("node:timers/promises");

const { WATCHED_FOLDER, KILL_AT_CHANGE, PAUSE_BEFORE_COMMIT, STEP_LOG } = process.env;

function look(path = WATCHED_FOLDER) {
  try {
    const info = fs.statSync(path);
    return info.isFile()
      ? `${info.ino} ${info.size}`
      : `[${fs.readdirSync(path).map((name) => name + look(`${path}/${name}`))}]`;
  } catch {
    return "gone";
  }
}

function note(step, path) {
  if (STEP_LOG && path.startsWith(WATCHED_FOLDER))
    fs.appendFileSync(STEP_LOG, `${step} /${relative(WATCHED_FOLDER, path)}\n`);
}

let seen = look();
let changes = 0;
let paused = false;

for (const name of ["open", "writeFile", "mkdir", "rename", "rm", "rmdir", "unlink"]) {
  const original = fs.promises[name];
  fs.promises[name] = async (...args) => {
    if (PAUSE_BEFORE_COMMIT && !paused && name === "rename" && args[1] === `${WATCHED_FOLDER}/manifest`) {
      paused = true;
      fs.writeFileSync(PAUSE_BEFORE_COMMIT, "");
      while (fs.existsSync(PAUSE_BEFORE_COMMIT)) await sleep(20);
    }
    const result = await original(...args);
    if (name === "rename") note("rename to", args[1]);
    if (name === "open") {
      const sync = result.sync.bind(result);
      result.sync = () => sync().then(() => note("sync", args[0]));
    }
    const now = look();
    if (now !== seen && ++changes === Number(KILL_AT_CHANGE)) process.kill(process.pid, "SIGKILL");
    seen = now;
    return result;
  };
}
require("node:module").syncBuiltinESMExports();
