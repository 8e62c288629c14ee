// GitHub's SDK as a sender and as an upstream.
//   node octokit.js sign SECRET    prints the signature of standard input
//   node octokit.js serve SECRET   prints its port, and serves until standard input closes

import { createServer } from "node:http";
import process from "node:process";
import { text } from "node:stream/consumers";

import { sign, verify } from "@octokit/webhooks-methods";

const [mode, secret] = process.argv.slice(2);

if (mode === "sign") {
  process.stdout.write(await sign(secret, await text(process.stdin)));
} else {
  const server = createServer(async (request, response) => {
    const body = await text(request);
    const signature = request.headers["x-hub-signature-256"];
    const valid = signature !== undefined && (await verify(secret, body, signature));
    response.writeHead(valid ? 200 : 400).end(valid ? "" : "the signature does not match");
  });
  server.listen(0, "127.0.0.1", () => process.stdout.write(`${server.address().port}\n`));
  await text(process.stdin);
  process.exit();
}
