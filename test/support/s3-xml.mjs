const ENTITIES = { "&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;", "'": "&apos;" };

const CODES = {
  400: "InvalidRequest",
  403: "AccessDenied",
  404: "NoSuchKey",
  409: "ConditionalRequestConflict",
  412: "PreconditionFailed",
  429: "TooManyRequests",
  501: "NotImplemented",
  503: "SlowDown",
};

/** Renders `{ Name: value }` as elements. An array repeats its element, and `undefined` leaves it out. */
function render(value) {
  if (typeof value !== "object") return String(value).replace(/[&<>"']/g, (char) => ENTITIES[char]);
  return Object.entries(value)
    .flatMap(([name, items]) => [items ?? []].flat().map((item) => `<${name}>${render(item)}</${name}>`))
    .join("");
}

export function sendXml(res, status, document, headers = {}) {
  const body = Buffer.from(`<?xml version="1.0" encoding="UTF-8"?>${render(document)}`);
  res.writeHead(status, { "content-type": "application/xml", "content-length": body.length, ...headers }).end(body);
}

export function sendError(res, status, code = CODES[status] ?? "InternalError", headers = {}) {
  sendXml(res, status, { Error: { Code: code, Message: code, RequestId: "0" } }, headers);
}

/** The text of every `<name>` element of a request body. */
export function textsOf(body, name) {
  const decode = (entity, number) =>
    number ? String.fromCodePoint(Number(`0${number}`)) : Object.keys(ENTITIES).find((key) => ENTITIES[key] === entity);
  return [...body.toString().matchAll(new RegExp(`<${name}>([^<]*)</${name}>`, "g"))].map(([, text]) =>
    text.replace(/&(?:#(\w+)|\w+);/g, decode),
  );
}
