// Stands in for ssh: runs its arguments, a real SFTP server, and brings about the faults in TAP_FAULTS.
//
//   cutAtChange  The server carries out that many requests that change something. Then the line is cut, with no reply.
//   killAtName   After that many requests that make, rename or remove a name, the whole command is killed. Only for a
//                command that has a process group of its own, as a Shell gives it.
//   cutAtByte    The line is cut after that many bytes of replies.
//   once         A file that makes only the first connection faulty.
//   fullAtByte   Writes fail after that many bytes, and the disk then shows no free block.
//   readBytes    No read gives more than this.
//   names        Every folder lists these names as well, each as a file and as a folder.
//   stall        Nothing but the greeting is answered.
//   log          A file that gets a line for each request: its name.
//   batchWrites  Replies to writes, and those after them, are held back until the file is closed.
//   batchReads   After the first read, replies are held back until that many more have been asked for.
//   deepFolder   Every folder can be opened, as if it were this one.
import { spawn } from "node:child_process";
import { appendFileSync, existsSync, writeFileSync, writeSync } from "node:fs";

const given = JSON.parse(process.env.TAP_FAULTS);
const faults = given.once && existsSync(given.once) ? {} : given;
if (given.once) writeFileSync(given.once, "");

const NAMES = { 3: "open", 4: "close", 5: "read", 6: "write", 12: "readdir", 13: "remove", 14: "mkdir" };
Object.assign(NAMES, { 15: "rmdir", 18: "rename" });
const CHANGES = /^(?:create|write|remove|mkdir|rmdir|rename|posix-rename|fsync)$/;

const uint32 = (value) => Buffer.of(value >>> 24, value >>> 16, value >>> 8, value);
const string = (bytes) => Buffer.concat([uint32(bytes.length), Buffer.from(bytes)]);
const afterString = (packet) => 9 + packet.readUInt32BE(5);

function nameOf(packet) {
  if (packet[0] === 200) return packet.toString("latin1", 9, afterString(packet)).split("@")[0];
  if (packet[0] === 3 && packet.readUInt32BE(afterString(packet)) & 8) return "create";
  return NAMES[packet[0]] ?? "other";
}

function onPackets(stream, handle) {
  let rest = Buffer.alloc(0);
  stream.on("data", (chunk) => {
    rest = Buffer.concat([rest, chunk]);
    while (rest.length >= 4 && rest.length >= 4 + rest.readUInt32BE()) {
      const end = 4 + rest.readUInt32BE();
      handle(rest.subarray(4, end));
      rest = rest.subarray(end);
    }
  });
}

const server = spawn(process.argv[2], process.argv.slice(3), { stdio: ["pipe", "pipe", "inherit"] });
const unanswered = new Map();
const count = { changes: 0, names: 0, reads: 0, written: 0, replied: 0 };
let isCut = false;
let lastId;
let held = null;

function cut() {
  isCut = true;
  writeSync(2, "client_loop: send disconnect: Broken pipe\n");
  server.stdin.end();
}

function reply(packet) {
  if (isCut) return;
  if (held) return held.push(packet);
  unanswered.delete(packet.readUInt32BE(1));
  const room = (faults.cutAtByte ?? Infinity) - count.replied;
  count.replied += 4 + packet.length;
  process.stdout.write(string(packet).subarray(0, room));
  if (room < 4 + packet.length) cut();
}

onPackets(process.stdin, (packet) => {
  if (isCut || (faults.stall && packet[0] !== 1)) return;
  const name = nameOf(packet);
  if (faults.log) appendFileSync(faults.log, `${name}\n`);
  if (packet[0] !== 1) unanswered.set(packet.readUInt32BE(1), name);
  if (name === "write") {
    if (faults.batchWrites) held ??= [];
    count.written += packet.length;
    if (count.written > faults.fullAtByte)
      return reply(Buffer.concat([Buffer.of(101), packet.subarray(1, 5), uint32(4), string("Failure"), string("")]));
  }
  if (name === "read" && ++count.reads === 2 && faults.batchReads) held = [];
  if (held && (name === "close" || count.reads > faults.batchReads)) {
    const packets = held;
    held = null;
    for (const one of packets) reply(one);
  }
  if (name === "read" && faults.readBytes)
    packet.writeUInt32BE(Math.min(faults.readBytes, packet.readUInt32BE(packet.length - 4)), packet.length - 4);
  const isRedirected = packet[0] === 11 && faults.deepFolder;
  server.stdin.write(string(isRedirected ? Buffer.concat([packet.subarray(0, 5), string(faults.deepFolder)]) : packet));
  if (!CHANGES.test(name)) return;
  const isKilling = !/write|fsync/.test(name) && ++count.names === faults.killAtName;
  if (isKilling || ++count.changes === faults.cutAtChange) {
    // The server must have done it before its input ends.
    isCut = true;
    lastId = packet.readUInt32BE(1);
  }
});

onPackets(server.stdout, (packet) => {
  const id = packet.readUInt32BE(1);
  if (packet[0] !== 2 && id === lastId) return faults.killAtName ? process.kill(0, "SIGKILL") : cut();
  // The free blocks, for root and for others.
  if (packet[0] === 201 && unanswered.get(id) === "statvfs" && count.written > faults.fullAtByte)
    packet.fill(0, 29, 45);
  if (packet[0] !== 104 || !faults.names) return reply(packet);
  const entries = faults.names.flatMap((name) =>
    [0o100644, 0o40755].map((mode) => Buffer.concat([string(name), string(""), ...[13, 0, 1, mode, 1, 1].map(uint32)])),
  );
  const total = uint32(packet.readUInt32BE(5) + entries.length);
  reply(Buffer.concat([packet.subarray(0, 5), total, packet.subarray(9), ...entries]));
});

process.stdin.on("end", () => server.stdin.end());
for (const stream of [server.stdin, process.stdout]) stream.on("error", () => {});
server.on("close", () => process.stdout.write("", () => process.exit(isCut ? 255 : 0)));
