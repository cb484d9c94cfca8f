import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdir, writeFile } from "node:fs/promises";
import { createServer } from "node:net";
import { userInfo } from "node:os";
import { listen } from "./loopback.mjs";
import { output } from "./process.mjs";

const keysOfBoxes = new WeakMap();

/** All servers of a sandbox have one host key and admit one client key, so that one ssh config reaches them all. */
async function makeKeys(box) {
  const keys = { hostKey: box.path("host-key"), clientKey: box.path("client-key") };
  const env = { PATH: process.env.PATH, HOME: box.dir };
  for (const file of Object.values(keys))
    await output("ssh-keygen", ["-q", "-t", "ed25519", "-N", "", "-f", file], { env });
  return keys;
}

/**
 * A real sshd on loopback, for the account that runs the tests. One is started for each connection, as inetd does.
 *
 * - `sftpOnly` leaves the account no shell. As a string, it gives arguments to `internal-sftp`, such as `-R`.
 * - `settings` are lines of sshd_config, which win over the defaults.
 * - `home` is the server's `HOME`, and the folder in which SFTP starts.
 *
 * Gives `{ port, url, home, connections, log, admit, idle, close }`. `connections` counts them, and may be reset.
 */
export async function startSshd(box, { sftpOnly = false, settings = [], home = box.path("ssh-home") } = {}) {
  if (!keysOfBoxes.has(box)) keysOfBoxes.set(box, makeKeys(box));
  const { hostKey, clientKey } = await keysOfBoxes.get(box);
  // Debian's service makes this folder when it starts.
  if (process.getuid() === 0) await mkdir("/run/sshd", { recursive: true, mode: 0o755 });
  await mkdir(home, { recursive: true });
  const sftp = `internal-sftp -d ${home} ${typeof sftpOnly === "string" ? sftpOnly : ""}`;
  const lines = [
    ...settings,
    `HostKey ${hostKey}`,
    `AuthorizedKeysFile ${clientKey}.pub`,
    "StrictModes no",
    "PasswordAuthentication no",
    "KbdInteractiveAuthentication no",
    "PermitUserRC no",
    "AcceptEnv GIT_PROTOCOL",
    `SetEnv HOME=${home} GIT_CONFIG_NOSYSTEM=1`,
    ...(sftpOnly ? [`Subsystem sftp ${sftp}`, `ForceCommand ${sftp}`] : []),
  ];
  const configFile = box.path("sshd_config");
  await writeFile(configFile, `${lines.join("\n")}\n`);

  const running = new Map();
  const listener = await listen(
    createServer({ pauseOnConnect: true, noDelay: true }, (socket) => {
      server.connections++;
      const child = spawn("/usr/sbin/sshd", ["-i", "-e", "-f", configFile], {
        stdio: [socket, socket, "pipe"],
        env: {},
        detached: true,
      });
      socket.destroy();
      child.stderr.on("data", (text) => {
        server.log += text;
      });
      running.set(
        child,
        once(child, "exit").finally(() => running.delete(child)),
      );
    }),
    "ssh",
  );
  const server = {
    port: listener.port,
    url: listener.url,
    home,
    connections: 0,
    log: "",

    /** Sets a user's `core.sshCommand`, and gives it. Every host name then means loopback, by default this port. */
    async admit(user) {
      const config = [
        "HostName 127.0.0.1",
        `Port ${server.port}`,
        `User ${userInfo().username}`,
        `IdentityFile ${clientKey}`,
        "IdentitiesOnly yes",
        "BatchMode yes",
        `UserKnownHostsFile ${user.dir}/known_hosts`,
        "StrictHostKeyChecking accept-new",
        "LogLevel ERROR",
        "KexAlgorithms curve25519-sha256",
      ];
      const command = `/usr/bin/ssh -F ${await user.write("ssh_config", `${config.join("\n")}\n`)}`;
      await user.git("config", "--global", "core.sshCommand", command);
      return command;
    },

    /** Waits until every connection has ended. */
    async idle() {
      await Promise.all(running.values());
    },

    async close() {
      await listener.close();
      for (const child of running.keys()) process.kill(-child.pid, "SIGKILL");
      await server.idle();
    },
  };
  box.closeLater(server);
  return server;
}
