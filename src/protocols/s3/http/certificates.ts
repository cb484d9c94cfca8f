import { X509Certificate } from "node:crypto";
import { readFile } from "node:fs/promises";
import { createSecureContext, type SecureContext } from "node:tls";
import { messageOf } from "../../../support/errors.js";
import { decodeSavedText, printable } from "../../../support/text.js";

/** A file of certificate authorities. */
export interface CaBundle {
  readonly path: string;
  /** The variable or profile key that names it. */
  readonly source: string;
}

const PEM = /-----BEGIN ((?:TRUSTED |X509 )?CERTIFICATE)-----([^-]*)-----END \1-----/g;

/** Trusts the bundle besides all that Node trusts. A bundle that cannot be used is warned about, and left out. */
export async function loadCaBundle(
  { path, source }: CaBundle,
  warn: (text: string) => void,
): Promise<SecureContext | undefined> {
  let certificates: string[];
  try {
    certificates = await readCertificates(path);
    if (certificates.length === 0) throw new Error("it holds no certificate");
  } catch (error) {
    warn(printable(`${path}, which ${source} names, is not used: ${messageOf(error)}.`));
    return undefined;
  }
  // The `ca` option would replace Node's roots, which may be the system's and cannot be listed. Adding keeps them, but
  // for those of NODE_EXTRA_CA_CERTS, which Node takes from the process's own environment.
  const extra = process.env.NODE_EXTRA_CA_CERTS;
  const extras = extra && extra !== path ? await readCertificates(extra).catch(() => []) : [];
  const secureContext = createSecureContext();
  for (const certificate of new Set([...certificates, ...extras])) secureContext.context.addCACert(certificate);
  return secureContext;
}

/** Takes PEM however it was saved or pasted, and DER; gives clean PEM. */
async function readCertificates(path: string): Promise<string[]> {
  const bytes = await readFile(path);
  const blocks = [...decodeSavedText(bytes).matchAll(PEM)].map(([, , text = ""]) => Buffer.from(text, "base64"));
  return (blocks.length > 0 ? blocks : [bytes]).flatMap((der) => {
    try {
      return [new X509Certificate(der).toString()];
    } catch {
      return [];
    }
  });
}
