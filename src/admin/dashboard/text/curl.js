// An event as a command for a POSIX shell. The command is printable ASCII whatever the request holds,
// so neither the shell nor the terminal that it is pasted into acts on a sender's bytes.

import { isPrintable } from "./bytes.js";

const SET_BY_CURL = /^(connection|content-length|expect|host|http2-settings|keep-alive|te|transfer-encoding|upgrade)$/;
const ADDED_BY_CURL = ["accept", "content-type", "user-agent"];

/** @param {string} text */
const quote = (text) => `'${text.replaceAll("'", "'\\''")}'`;

/** A command that prints exactly these bytes. @param {Uint8Array} bytes */
function printf(bytes) {
  if (bytes.every(isPrintable)) return `printf %s ${quote(new TextDecoder().decode(bytes))}`;
  /** @param {number} byte @param {number} index */
  const spell = (byte, index) => {
    const character = String.fromCharCode(byte);
    const isSpecial = "%\\'!".includes(character) || (index === 0 && character === "-");
    return isPrintable(byte) && !isSpecial ? character : `\\${byte.toString(8).padStart(3, "0")}`;
  };
  return `printf '${Array.from(bytes, spell).join("")}'`;
}

/** @param {string} text */
function word(text) {
  const bytes = new TextEncoder().encode(text);
  return bytes.every(isPrintable) ? quote(text) : `"$(${printf(bytes)})"`;
}

/**
 * @param {{ method: string, url: string, headers: [string, string][] }} request
 * @param {Uint8Array | string} body The bytes, or the name of a file that holds them.
 */
export function curlCommand({ method, url, headers }, body) {
  const sent = headers.filter(([name]) => !SET_BY_CURL.test(name));
  const unsent = ADDED_BY_CURL.filter((added) => !sent.some(([name]) => name === added));
  // To curl, `name;` is an empty header and `name:` is no header.
  const lines = [
    ...sent.map(([name, value]) => (value ? `${name}: ${value}` : `${name};`)),
    ...unsent.map((name) => `${name}:`),
  ];
  const isFile = typeof body === "string";
  return [
    ...(isFile || !body.length ? [] : [`${printf(body)} |`]),
    `curl --globoff --path-as-is -X ${word(method)} --url ${word(url)}`,
    ...lines.map((line) => `-H ${word(line)}`),
    ...(body.length ? [`--data-binary ${isFile ? word(`@${body}`) : "@-"}`] : []),
  ].join(" \\\n  ");
}

/** @param {string} event Its ID, or `@` and its bookmark. @param {string} url */
export function listenCommand(event, url) {
  /** @param {string} text */
  const argument = (text) => (/^[\w@:/.-]+$/.test(text) ? text : word(text));
  return `postern listen --event ${argument(event)} --forward-to ${argument(url)}`;
}
