// The console in a real browser, against `fenpos demo --serve`. FENPOS names the program.
// With SCREENSHOTS set to a folder, it also leaves a picture of each view there.

import assert from "node:assert/strict";
import { execFileSync, spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { createInterface } from "node:readline";
import { after, afterEach, before, beforeEach, test } from "node:test";
import { chromium } from "playwright-core";
import { chinese } from "../../crates/web/assets/chinese.js";
import { english } from "../../crates/web/assets/english.js";

const program = process.env.FENPOS ?? "target/debug/fenpos";
let browser, service, station, page, problems;

before(async () => {
  const executablePath = process.env.CHROMIUM ?? execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim();
  browser = await chromium.launch({ executablePath });
});
after(() => browser.close());

beforeEach(async () => {
  service = spawn(program, ["demo", "--serve", "--listen", "127.0.0.1:0", "--json"], { stdio: ["ignore", "pipe", "ignore"] });
  station = JSON.parse((await once(createInterface(service.stdout), "line"))[0]);
  page = await browser.newPage({ viewport: { width: 1280, height: 780 }, locale: "en-GB", hasTouch: true });
  problems = [];
  page.on("pageerror", (error) => problems.push(error));
  page.on("request", (request) => request.url().startsWith(station.listening) || problems.push(request.url()));
  await page.goto(station.console);
  await page.locator(".card").first().waitFor();
  await shows("Ready");
});

afterEach(async () => {
  await page.close();
  service.kill();
  await once(service, "exit");
  assert.deepEqual(problems, []);
});

const shows = (title) => page.locator("#signal-title").getByText(title, { exact: true }).waitFor();
const detail = () => page.locator("#signal-detail").textContent();
const present = (card) => page.locator(`[data-name="${card}"]`).tap();
const open = (view) => page.locator(`nav [data-view="${view}"]`).tap();

async function picture(name) {
  if (process.env.SCREENSHOTS) await page.screenshot({ path: `${process.env.SCREENSHOTS}/${name}.png`, animations: "disabled" });
}

async function type(text) {
  await page.keyboard.type(text);
  await page.keyboard.press("Enter");
}

function newHome(context) {
  const home = mkdtempSync(`${tmpdir()}/fenpos-`);
  context.after(() => rmSync(home, { recursive: true }));
  const run = (...words) => spawnSync(program, ["--home", home, ...words]).status;
  run("init");
  return { home, run };
}

/** Stops the demo, and opens the console of this home. */
async function serveInstead(home) {
  service.kill();
  await once(service, "exit");
  await page.goto("about:blank");
  service = spawn(program, ["--home", home, "serve", "--listen", "127.0.0.1:0", "--json"], { stdio: ["ignore", "pipe", "ignore"] });
  station = JSON.parse((await once(createInterface(service.stdout), "line"))[0]);
  await page.goto(`${station.listening}/#token=${readFileSync(station.token_file, "utf8").trim()}`);
}

test("a sale is paid by touch, and one that is too dear is declined", async () => {
  for (const key of "12.50") await page.locator("#keypad").getByText(key, { exact: true }).tap();
  await page.locator("#pay").tap();
  await shows("Present card");
  await picture("present");
  await present("card");
  await shows("Paid");
  assert.equal(await detail(), "Balance ¥187.50");
  await picture("paid");

  await type("2");
  await shows("Present card");
  await present("nearly-empty");
  await shows("Declined");
  assert.match(await detail(), /holds too little.*¥1\.50/);
});

test("the keyboard alone cancels a sale, and loads a card with its PIN", async () => {
  await type("5");
  await shows("Present card");
  await page.keyboard.press("Escape");
  await shows("Declined");
  await page.keyboard.type("30");
  for (const key of ["Tab", "Tab", "Enter"]) await page.keyboard.press(key);
  await shows("Present card");
  await page.locator('[data-name="card"]').press("Enter");
  await page.locator("#pin").waitFor();
  await picture("pin");
  await type("123456");
  await shows("Loaded");
  assert.equal(await detail(), "Balance ¥230.00");
});

test("a torn sale is recovered at the next tap, and the journal explains it", async () => {
  await type("36.80");
  await shows("Present card");
  await page.selectOption("#pull", { label: "After the debit" });
  await present("card");
  await shows("Present the same card again");
  await picture("torn");
  await present("card");
  await shows("Paid");
  assert.equal(await detail(), "Balance ¥163.20");

  await open("journal");
  await page.locator(".entry").first().tap();
  await page.getByText("The PSAM accepts the card's MAC2.").waitFor();
  assert.match(await page.locator("#diagnosis").textContent(), /at the card's DEBIT FOR PURCHASE.*GET TRANSACTION PROVE/s);
  await picture("journal");
});

test("fuel is authorised, given and charged, in Chinese, and counts in the day's takings", async () => {
  await page.locator("#language").tap();
  await page.selectOption("#lane", "pump-1");
  await open("pump");
  await page.locator("#authorise").tap();
  await shows("请刷卡");
  await present("card");
  await page.locator("#pin").waitFor();
  await type("123456");
  await shows("加油中");
  for (const total of ["¥39.25", "¥78.50"]) {
    await page.locator("#give").tap();
    await page.locator("#meter-amount").getByText(total).waitFor();
  }
  await picture("pump");
  await page.locator("#finish").tap();
  await shows("支付成功");
  assert.equal(await detail(), "余额 ¥421.50");
  await open("today");
  await page.locator("#figure-takings").getByText("¥78.50").waitFor();
  await picture("today");
});

test("markup in an order id stays text, and can be searched for", async () => {
  const order = '<img src=x onerror="document.title=1">';
  const headers = { Authorization: `Bearer ${station.token}` };
  await present("card");
  await fetch(`${station.listening}/v1/lanes/shop/sales`, { method: "POST", headers, body: JSON.stringify({ order, amount_fen: 1 }) });
  await open("journal");
  await page.locator("#search-text").focus();
  await type("onerror");
  await page.waitForFunction(() => document.querySelectorAll(".entry").length === 1);
  assert.ok((await page.locator(".entry").textContent()).includes(order));
  assert.equal(await page.locator("main img").count(), 0);
});

test("the journal shows older transactions when asked", async (context) => {
  const { home, run } = newHome(context);
  for (let number = 1; number <= 105; number++) run("purchase", "0", "--order", `lunch-${number}`);
  await serveInstead(home);
  await open("journal");
  await page.locator("#search-text").focus();
  await type("lunch-");
  await page.waitForFunction(() => document.querySelectorAll(".entry").length === 100);
  await page.locator("#older").tap();
  await page.locator("#older").waitFor({ state: "hidden" });
  assert.equal(await page.locator(".entry").count(), 105);
});

test("without the token the console asks for it, and it fits a phone", async () => {
  await page.evaluate(() => sessionStorage.clear());
  await page.setViewportSize({ width: 390, height: 844 });
  await page.reload();
  await page.locator("#token").waitFor();
  assert.equal(await page.locator(".card").count(), 0);
  await type(station.token);
  await page.locator(".card").first().waitFor();
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 390);
  await picture("phone");
});

test("a PSAM that forged cards have left one try is a banner, until a known card pays", async (context) => {
  const { home, run } = newHome(context);
  const profile = "issuer = '8475310000000001'\npin = '123456'\nstart = 2020-01-01\nexpiry = 2099-12-31\nchip.forged = true\n";
  writeFileSync(`${home}/forged.toml`, `${profile}application = [{ kind = 'purse' }]`);
  for (const card of [`${home}/first.json`, `${home}/second.json`]) {
    run("sim", "new-card", card, "--profile", `${home}/forged.toml`);
    assert.equal(run("purchase", "0", "--card", `sim:${card}`), 3);
  }
  await serveInstead(home);

  const banner = page.locator("#banner");
  await banner.getByText("cards that have paid here before").waitFor();
  await page.locator("#language").tap();
  await banner.getByText(chinese.warning_psam_last_try).waitFor();
  await picture("last-try");
  await page.locator("#amount").focus();
  await type("0");
  await banner.waitFor({ state: "hidden" });
});

test("every English word has its Chinese", () => {
  assert.deepEqual(Object.keys(english).filter((key) => !chinese[key]), []);
});
