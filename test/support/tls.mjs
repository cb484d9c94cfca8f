// A private certificate authority, and TLS in front of any loopback port. Node cannot issue certificates, so they are
// put together here in DER (RFC 5280).
import { generateKeyPairSync, randomBytes, sign, X509Certificate } from "node:crypto";
import { connect, isIPv4 } from "node:net";
import { createServer } from "node:tls";
import { join, listen } from "./loopback.mjs";

function der(tag, ...parts) {
  const body = Buffer.concat(parts.map((part) => Buffer.from(part)));
  const size = body.length;
  const length = size < 0x80 ? [size] : size < 0x100 ? [0x81, size] : [0x82, size >> 8, size & 0xff];
  return Buffer.concat([Buffer.from([tag, ...length]), body]);
}

const DAY_MS = 86_400_000;
const sequence = (...parts) => der(0x30, ...parts);
const oid = (hex) => der(0x06, Buffer.from(hex, "hex"));
const TRUE = der(0x01, [0xff]);
const ECDSA_SHA256 = sequence(oid("2a8648ce3d040302"));
const commonName = (name) => sequence(der(0x31, sequence(oid("550403"), der(0x0c, name))));
const inDays = (days) => der(0x17, new Date(Date.now() + days * DAY_MS).toISOString().replace(/^20|[-:T]|\.\d+/g, ""));
const IS_AUTHORITY = sequence(oid("551d13"), TRUE, der(0x04, sequence(TRUE)));

function alternativeNames(hosts) {
  const names = hosts.map((host) => (isIPv4(host) ? der(0x87, host.split(".").map(Number)) : der(0x82, host)));
  return sequence(oid("551d11"), der(0x04, sequence(...names)));
}

function certify(name, extension, days, issuer) {
  const { publicKey, privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
  const signed = sequence(
    der(0xa0, der(0x02, [2])),
    der(0x02, [1], randomBytes(8)),
    ECDSA_SHA256,
    commonName(issuer?.name ?? name),
    sequence(inDays(-7), inDays(days)),
    commonName(name),
    publicKey.export({ type: "spki", format: "der" }),
    der(0xa3, sequence(extension)),
  );
  const signature = der(0x03, [0], sign("sha256", signed, issuer?.key ?? privateKey));
  const cert = new X509Certificate(sequence(signed, ECDSA_SHA256, signature)).toString();
  return { name, cert, key: privateKey.export({ type: "pkcs8", format: "pem" }) };
}

/** `cert` is the authority's own, in PEM. `issue` gives a server's `{ cert, key }`; negative `days` an expired one. */
export function certificateAuthority() {
  const authority = certify(`Test authority ${randomBytes(4).toString("hex")}`, IS_AUTHORITY, 30);
  return {
    cert: authority.cert,
    issue({ hosts = ["localhost", "127.0.0.1"], days = 30 } = {}) {
      const { cert, key } = certify("Test server", alternativeNames(hosts), days, authority);
      return { cert, key };
    },
  };
}

/** Speaks TLS with `{ cert, key }`, and passes the plain bytes to a loopback port. Gives `{ port, url, close }`. */
export function startTlsFront(upstreamPort, identity) {
  const server = createServer({ ...identity, noDelay: true }, (socket) =>
    join(socket, connect({ host: "127.0.0.1", port: upstreamPort, noDelay: true })),
  );
  return listen(server, "https");
}
