// Lays JSON out by changing only the space between its tokens, so that long numbers, escapes and
// repeated keys stay as the sender wrote them.

const TOKEN = /"[^"\\]*(?:\\.[^"\\]*)*"|\{\s*\}|\[\s*\]|[{}[\],:]|[^\s"{}[\],:]+/g;
const MAX_INDENT = 24;

/** @param {string} text */
export function isJson(text) {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}

/**
 * @param {string} text Valid JSON.
 * @returns {Generator<{ kind: "key" | "string" | "literal" | "layout", text: string }>}
 */
export function* layOut(text) {
  const tokens = text.match(TOKEN) ?? [];
  let depth = 0;
  const lineBreak = (step = 0) => `\n${"  ".repeat(Math.min((depth += step), MAX_INDENT))}`;
  for (const [index, token] of tokens.entries()) {
    if (token === "{" || token === "[") yield { kind: "layout", text: token + lineBreak(1) };
    else if (token === "}" || token === "]") yield { kind: "layout", text: lineBreak(-1) + token };
    else if (token === ",") yield { kind: "layout", text: token + lineBreak() };
    else if (token === ":") yield { kind: "layout", text: ": " };
    else if (token.startsWith('"')) yield { kind: tokens[index + 1] === ":" ? "key" : "string", text: token };
    else yield { kind: "literal", text: token.replace(/\s/g, "") };
  }
}
