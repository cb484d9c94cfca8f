// Preloaded into a command through NODE_OPTIONS, to stop it between the steps that it takes in WATCHED_FOLDER.
//   KILL_AT_CHANGE=N       it dies when the folder has changed for the Nth time
//   PAUSE_BEFORE_COMMIT=F  with the lock held and the version checked, it creates F and waits until F is gone
//   STEP_LOG=F             each rename and fsync is noted in F
//   FAULTS=JSON            calls fail as on other systems: [{ call, path, code, times, skip, lands }]. `path` is a pattern
//                          for the call's paths, joined by " to "; with `lands`, the call takes effect before it fails;
//                          without a `code`, it does nothing and succeeds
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

const faults = JSON.parse(process.env.FAULTS ?? "[]");

async function unlessFaulty(call, paths, perform) {
  const shown = paths.map((path) => `/${relative(WATCHED_FOLDER, path)}`).join(" to ");
  const inFolder = paths.length > 0 && paths[0].startsWith(WATCHED_FOLDER);
  const fault = inFolder && faults.find((one) => one.call === call && new RegExp(one.path).test(shown));
  if (!fault || fault.skip-- > 0 || fault.times-- <= 0) return perform();
  if (!fault.code) return;
  if (fault.lands) await perform();
  note(`${fault.code} from ${call}`, paths.at(-1));
  throw Object.assign(new Error(`${fault.code}: injected, ${call}`), { code: fault.code, syscall: call });
}

let seen = look();
let changes = 0;
let paused = false;

for (const name of ["open", "writeFile", "mkdir", "rename", "rm", "rmdir", "unlink", "chmod", "readdir", "stat"]) {
  const original = fs.promises[name];
  fs.promises[name] = async (...args) => {
    if (PAUSE_BEFORE_COMMIT && !paused && name === "rename" && args[1] === `${WATCHED_FOLDER}/manifest`) {
      paused = true;
      fs.writeFileSync(PAUSE_BEFORE_COMMIT, "");
      while (fs.existsSync(PAUSE_BEFORE_COMMIT)) await sleep(20);
    }
    const paths = args.slice(0, name === "rename" ? 2 : 1).filter((arg) => typeof arg === "string");
    const result = await unlessFaulty(name, paths, () => original(...args));
    if (name === "rename") note("rename to", args[1]);
    if (name === "open") {
      for (const method of ["sync", "read", "readFile"]) {
        const call = result[method].bind(result);
        result[method] = (...rest) => unlessFaulty(method, paths, () => call(...rest));
      }
      const { sync } = result;
      result.sync = () => sync().then(() => note("sync", args[0]));
    }
    if (name === "readdir" || name === "stat") return result;
    const now = look();
    if (now !== seen && ++changes === Number(KILL_AT_CHANGE)) process.kill(process.pid, "SIGKILL");
    seen = now;
    return result;
  };
}
require("node:module").syncBuiltinESMExports();
