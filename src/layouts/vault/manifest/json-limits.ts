// Bounds what JSON.parse would build from a text, without building it.

export interface JsonLimits {
  /** Objects and arrays. */
  readonly entries: number;
  readonly values: number;
  readonly depth: number;
  /** Distinct sequences of field names with which objects begin. The engine keeps a costly record of each. */
  readonly shapes: number;
}

const [QUOTE, BACKSLASH, COMMA, COLON, OPEN_OBJECT, OPEN_ARRAY, CLOSE_OBJECT, CLOSE_ARRAY] = Buffer.from('"\\,:{[}]');

/** The first limit that `json` passes, or null. It need not be well-formed. */
export function findPassedLimit(json: Buffer, limits: JsonLimits): keyof JsonLimits | null {
  const shapes = new Set<number>();
  // Shapes are counted by a hash, which the text's author must not be able to predict.
  const multiplier = (Math.random() * 2 ** 32) | 0x10001;
  const outer: number[] = [];
  let [entries, values, shape, lastString] = [0, 0, 0, 0];
  for (let at = 0; at < json.length; at++) {
    const byte = json[at];
    if (byte === QUOTE) {
      lastString = at;
      for (at++; at < json.length && json[at] !== QUOTE; at++) if (json[at] === BACKSLASH) at++;
    } else if (byte === COMMA) {
      if (++values > limits.values) return "values";
    } else if (byte === COLON) {
      for (; lastString < at; lastString++)
        shape = Math.imul(shape ^ (shape >>> 15) ^ (json[lastString] ?? 0), multiplier);
      if (shapes.add(shape).size > limits.shapes) return "shapes";
    } else if (byte === OPEN_OBJECT || byte === OPEN_ARRAY) {
      if (++entries > limits.entries) return "entries";
      if (outer.push(shape) > limits.depth) return "depth";
      shape = 0;
    } else if (byte === CLOSE_OBJECT || byte === CLOSE_ARRAY) shape = outer.pop() ?? 0;
  }
  return null;
}
