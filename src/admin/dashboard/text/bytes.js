// Bytes as text, without losing any.

/** Null unless the bytes are UTF-8. A byte-order mark is kept. @param {Uint8Array} bytes */
export function utf8(bytes, isCut = false) {
  try {
    return new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(bytes, { stream: isCut });
  } catch {
    return null;
  }
}

/** @param {number} byte */
export const isPrintable = (byte) => byte >= 0x20 && byte < 0x7f;

/** @param {number} byte */
const hex = (byte) => byte.toString(16).padStart(2, "0");

/** Printable ASCII as it is, and the rest as `\xNN`. @param {Uint8Array} bytes */
export function escaped(bytes) {
  /** @param {number} byte */
  const show = (byte) => (isPrintable(byte) && byte !== 0x5c ? String.fromCharCode(byte) : `\\x${hex(byte)}`);
  return Array.from(bytes, show).join("");
}

/** @param {Uint8Array} bytes */
export function hexDump(bytes) {
  const lines = [];
  for (let offset = 0; offset < bytes.length; offset += 16) {
    const row = [...bytes.subarray(offset, offset + 16)];
    const letters = row.map((byte) => (isPrintable(byte) ? String.fromCharCode(byte) : ".")).join("");
    lines.push(`${offset.toString(16).padStart(6, "0")}  ${row.map(hex).join(" ").padEnd(47)}  ${letters}`);
  }
  return lines.join("\n");
}
