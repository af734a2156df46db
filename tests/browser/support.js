// A real browser, and the real program behind it. FENPOS names the program.
// With SCREENSHOTS set to a folder, the tests leave a picture of each view there.

import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";
import { chromium } from "playwright-core";

export const program = process.env.FENPOS ?? "target/debug/fenpos";

export function launchBrowser() {
  const executablePath = process.env.CHROMIUM ?? execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim();
  return chromium.launch({ executablePath });
}

/** Returns the process, and what it says once it listens. */
export async function serve(words, env = process.env) {
  const server = spawn(program, [...words, "--listen", "127.0.0.1:0", "--json"], { env, stdio: ["ignore", "pipe", "ignore"] });
  return [server, JSON.parse((await once(createInterface(server.stdout), "line"))[0])];
}

export async function stop(server) {
  if (server.exitCode !== null || server.signalCode !== null) return;
  // A gentle stop would wait for the sockets that a browser opens ahead of need.
  server.kill("SIGKILL");
  await once(server, "exit");
}

export async function photograph(page, name, fullPage = false) {
  if (process.env.SCREENSHOTS) await page.screenshot({ path: `${process.env.SCREENSHOTS}/${name}.png`, animations: "disabled", fullPage });
}
