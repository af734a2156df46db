// The console in a real browser, against `fenpos demo --serve`.

import assert from "node:assert/strict";
import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { createInterface } from "node:readline";
import { after, afterEach, before, beforeEach, test } from "node:test";
import { chinese } from "../../crates/web/assets/chinese.js";
import { english } from "../../crates/web/assets/english.js";
import { officeWords } from "../../crates/issuer-host/pages/office/words.js";
import { launchBrowser, photograph, program, serve, stop } from "./support.js";

let browser, service, station, page, problems;

before(async () => {
  browser = await launchBrowser();
});
after(() => browser.close());

beforeEach(async () => {
  [service, station] = await serve(["demo", "--serve"]);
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
  await stop(service);
  assert.deepEqual(problems, []);
});

const shows = (title) => page.locator("#signal-title").getByText(title, { exact: true }).waitFor();
const detail = () => page.locator("#signal-detail").textContent();
const present = (card) => page.locator(`[data-name="${card}"]`).tap();
const open = (view) => page.locator(`nav [data-view="${view}"]`).tap();

const picture = (name, fullPage) => photograph(page, name, fullPage);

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
  await page.goto("about:blank");
  await stop(service);
  [service, station] = await serve(["--home", home, "serve"]);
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

  await page.locator("#language").tap();
  await page.getByText("用户卡 DEBIT FOR PURCHASE 指令：卡片被移开").waitFor();
  const evidence = await page.locator("#diagnosis table").textContent();
  assert.match(evidence, /卡内明细有这笔交易.*PSAM 卡卡片的 MAC2：验证通过/s);
  assert.doesNotMatch(evidence, /[a-z]/);
  await page.locator("#language").tap();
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

test("a fixed-price lane charges each tap, shows it large with a sound, and charges a card once", async () => {
  await page.evaluate(() => {
    const start = globalThis.OscillatorNode.prototype.start;
    globalThis.notes = [];
    globalThis.OscillatorNode.prototype.start = function (time) {
      globalThis.notes.push(this.frequency.value);
      start.call(this, time);
    };
  });
  await page.selectOption("#lane", "window");
  await shows("Tap your card");
  assert.equal(await page.locator("#till").isVisible(), false);
  await present("card");
  await shows("Paid");
  assert.equal(await detail(), "Balance ¥192.00");
  await picture("window");
  const paid = await page.evaluate(() => globalThis.notes.splice(0));
  await present("nearly-empty");
  await shows("Declined");
  const declined = await page.evaluate(() => globalThis.notes.splice(0));
  assert.ok(Math.min(...paid) > Math.max(...declined) && declined.length > 0, `${paid} and ${declined}`);
  await present("card");
  await shows("Already paid");
  await shows("Tap your card");
});

test("the demo's back office has a week of trade, and its doubt is decided beside the evidence", async () => {
  await page.locator("#office").tap();
  await page.locator("#merchants").getByText("食堂 Canteen").waitFor();
  assert.equal(await page.locator("#chart button", { hasText: "¥" }).count(), 6);
  await picture("office", true);

  await open("decisions");
  await page.locator("#waiting .entry").tap();
  await page.locator("#case").getByText("Verified").first().waitFor();
  await picture("office-doubt");
  await page.locator('[data-action="decide_paid"]').tap();
  await page.fill('[name="by"]', "Owner");
  await page.fill('[name="reason"]', "the holder agrees");
  await page.locator("#ask-confirm").tap();
  await page.locator("#waiting .entry").waitFor({ state: "detached" });

  await page.locator("#language").tap();
  await open("cards");
  await page.locator("#find-text").focus();
  await type("王芳");
  await page.locator("#found .entry", { hasText: "已补卡" }).waitFor();
  await page.locator("#found .entry", { hasText: "正常" }).tap();
  await page.locator("#account").getByText("补卡转入").first().waitFor();
  await picture("office-card");
  await page.setViewportSize({ width: 390, height: 844 });
  await open("overview");
  await page.locator("#chart").waitFor();
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 390);
});

test("a pump is shown live from the card to the charge, and fuel with no sale is listed", async (context) => {
  const { home } = newHome(context);
  const pumps = spawn(program, ["--home", home, "sim", "pump", "dart", "--prices", "8", "--flow", "600", "--json"]);
  context.after(() => stop(pumps));
  const { pump } = JSON.parse((await once(createInterface(pumps.stdout), "line"))[0]);
  const play = (line) => pumps.stdin.write(`${line}\n`);
  const settings = readFileSync(`${home}/settings.toml`, "utf8").replace('card = "sim:card.json"', `card = "tray"\npump = "${pump}"`);
  writeFileSync(`${home}/settings.toml`, `${settings}[service]\ntray = ["card.json"]\npump_grace_seconds = 1\n`);
  await serveInstead(home);
  await open("pump");
  await shows("Insert your card");
  const insertCard = async () => {
    await present("card");
    await page.locator("#pin").waitFor();
    await type("123456");
    await shows("Lift the nozzle");
  };

  await page.locator("#preset").fill("40");
  await page.keyboard.press("Enter");
  await page.locator("#own-preset").getByText("¥40.00").waitFor();
  await insertCard();
  play("lift 1 50");
  await page.locator(".tile").getByText("¥40.00  5.00 L").waitFor();
  await picture("forecourt");
  play("hang 1");
  await shows("Paid");
  assert.equal(await detail(), "Balance ¥460.00");

  play("by-hand 1 2");
  await shows("Fuel with no sale");
  await page.locator(".tile").getByText("¥16.00").waitFor();
  play("hang 1");
  await open("today");
  await page.locator("#shift-fuel tr", { hasText: "Fuel with no sale" }).getByText("¥16.00").waitFor();
  await picture("unpaid-fuel");

  await open("pump");
  await present("card");
  await page.locator('[data-name="card"][aria-pressed="false"]').waitFor();
  await insertCard();
  play("lift 1 3");
  await page.locator("#own-amount").getByText("¥24.00").waitFor();
  play("cut-off 1");
  await shows("The pump does not answer");
  await page.locator("#displayed").fill("24");
  await page.keyboard.press("Enter");
  await shows("Paid");
  assert.equal(await detail(), "Balance ¥436.00");
});

test("every English word has its Chinese", () => {
  assert.deepEqual(Object.values(officeWords).filter(([, translated]) => !/\p{Script=Han}/u.test(translated)), []);
  assert.deepEqual(Object.keys(english).filter((key) => !chinese[key]), []);
});
