// A canteen's week, from an empty home, as its owner and staff would live it.
// The service is started anew each morning, with its clock set by libfaketime.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { appendFileSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { after, test } from "node:test";
import { launchBrowser, photograph, program, serve, stop } from "./support.js";

const home = mkdtempSync(`${tmpdir()}/fenpos-`);
const faketime = execFileSync("dpkg", ["--listfiles", "libfaketime"], { encoding: "utf8" }).match(/.*libfaketimeMT.*/)[0];
const CARDS = { wang: "00003100000000000001", li: "00003100000000000002", spare: "00003100000000000003" };
const MARKUP = "<b>李伟</b>";

const browser = await launchBrowser();
// Each has a window of its own: a tab in the background is drawn only once a second.
const newWindow = () => browser.newPage({ viewport: { width: 1280, height: 780 }, locale: "en-GB" });
const [till, office] = [await newWindow(), await newWindow()];
const [problems, tokens] = [[], {}];
let service, station, environment;

for (const page of [till, office]) {
  page.on("pageerror", (error) => problems.push(error));
  page.on("request", (request) => request.url().includes("//127.0.0.1:") || problems.push(request.url()));
  page.on("dialog", (dialog) => dialog.accept());
}

after(async () => {
  await browser.close();
  await stop(service);
  rmSync(home, { recursive: true });
});

function run(...words) {
  const output = execFileSync(program, ["--home", home, "--json", ...words], { encoding: "utf8", env: environment });
  return output.trim().split("\n").map((line) => JSON.parse(line));
}

const shows = (title) => till.locator("#signal-title").getByText(title, { exact: true }).waitFor();
const open = (page, view) => page.locator(`nav [data-view="${view}"]`).click();
const csv = (text) => ({ name: "list.csv", mimeType: "text/csv", buffer: Buffer.from(`\uFEFF${text}`) });
const figure = (page, name, text) => page.locator(`#figure-${name} strong`).getByText(text, { exact: true }).waitFor();

async function signIn(name) {
  await till.locator("#sign-out").click();
  await till.locator("#token").fill(tokens[name]);
  await till.keyboard.press("Enter");
  await till.locator("#sign-in").waitFor({ state: "hidden" });
  await till.locator("#sign-out").getByText(name).waitFor();
}

async function openShop(day) {
  for (const page of [till, office]) await page.goto("about:blank");
  if (service) await stop(service);
  const clock = { LD_PRELOAD: faketime, FAKETIME: `@${day} 11:30:00`, FAKETIME_DONT_FAKE_MONOTONIC: "1", TZ: "Asia/Shanghai" };
  environment = { ...process.env, ...clock };
  [service, station] = await serve(["--home", home, "serve"], environment);
  const owner = readFileSync(station.token_file, "utf8").trim();
  await till.goto(`${station.listening}/#token=${owner}`);
  await office.goto(`${station.listening}/office/#token=${owner}`);
  await shows("Ready");
}

/** Presents a card when the till asks for one. */
async function present(card, title, pin) {
  await shows("Present card");
  await till.locator(`[data-name="${card}"]`).click();
  if (pin) {
    await till.locator("#pin").fill(pin);
    await till.keyboard.press("Enter");
  }
  await shows(title);
  const detail = await till.locator("#signal-detail").textContent();
  await till.locator(`[data-name="${card}"][aria-pressed="true"]`).click();
  await till.locator(`[data-name="${card}"][aria-pressed="false"]`).waitFor();
  return detail;
}

async function sell(card, amount, title = "Paid") {
  await open(till, "till");
  await till.locator("#amount").fill(amount);
  await till.locator("#pay").click();
  return present(card, title);
}

async function collect(card) {
  await till.locator("#collect").click();
  return present(card, "Credits collected", "123456");
}

async function refundNewestSale(amount, button) {
  await open(till, "journal");
  await till.locator(".entry", { hasText: "Purchase" }).first().click();
  await till.locator('[data-action="refund"]').click();
  await till.locator("#refund-amount").fill(amount);
  await till.locator(button).click();
}

async function settle() {
  await open(till, "today");
  await Promise.all([till.waitForResponse("**/v1/settle"), till.locator("#settle").click()]);
}

/** The till, the shift and the back office must all say what the day's own sums do. */
async function closeShop(day, sales, refunds) {
  const yuan = (fen) => `¥${(fen / 100).toFixed(2)}`;
  await signIn("老王");
  await settle();
  await figure(till, "takings", yuan(sales));
  await figure(till, "refunds", yuan(refunds));
  const [closing] = await Promise.all([till.waitForResponse("**/v1/shift/close"), till.locator("#close-shift").click()]);
  const approved = (await closing.json()).totals.filter((total) => total.status === "approved");
  const sum = (...kinds) => approved.filter((total) => kinds.includes(total.kind)).reduce((fen, total) => fen + total.amount_fen, 0);
  assert.deepEqual([sum("purchase"), sum("refund", "cash_refund")], [sales, refunds]);

  await open(office, "overview");
  await office.selectOption("#span", "day");
  await figure(office, "sales", yuan(sales));
  await figure(office, "refunds", yuan(refunds));
  await office.locator("#close-day").click();
  await office.getByText(`Closed through ${day}`).waitFor();
}

async function importList(kind, text, outcome) {
  await open(office, "lists");
  await office.selectOption("#list-kind", kind);
  await office.setInputFiles("#list-file", csv(text));
  await office.locator("#list-outcome").getByText(outcome).waitFor();
}

async function confirmImport(changed) {
  await office.locator("#import").click();
  await office.getByText(`Imported: ${changed}`).waitFor();
}

async function act(action, fields) {
  await office.locator(`[data-action="${action}"]`).click();
  for (const [name, value] of Object.entries(fields)) await office.fill(`[name="${name}"]`, value);
  await office.locator("#ask-confirm").click();
}

test("on Monday the staff, the holders and the subsidies are imported, and the first meals are sold", async () => {
  run("init");
  for (const [name, serial] of Object.entries(CARDS)) run("sim", "new-card", `${home}/${name}.json`, "--serial", serial);
  const settings = `${home}/settings.toml`;
  writeFileSync(settings, readFileSync(settings, "utf8").replace('card = "sim:card.json"', 'card = "tray"'));
  appendFileSync(settings, "[service]\ntray = ['wang.json', 'li.json', 'spare.json']\nupload_seconds = 3600\n");
  await openShop("2026-06-01");

  await open(till, "staff");
  await till.setInputFiles("#staff-file", csv("姓名,角色\r\n小陈,收银员\r\n老王,主管\r\n会计,查看\r\n"));
  await till.locator("#hired code").first().waitFor();
  [tokens.小陈, tokens.老王, tokens.会计] = await till.locator("#hired code").allTextContents();

  await importList("holders", `卡号,姓名,工号\r\n${CARDS.wang},王芳,1001\r\n${CARDS.li},${MARKUP},1002\r\n`, "Will change: 2");
  await confirmImport(2);
  const subsidies = `serial,amount,reference\r\n${CARDS.wang},300,June\r\n${CARDS.li},250.50,June\r\n`;
  await importList("credits", `${subsidies}3.1E+15,300,June\r\n${CARDS.spare},lots,June\r\n`, "Bad rows: 2");
  assert.ok(await office.locator("#import").isDisabled());
  assert.ok((await office.locator("#preview").textContent()).includes(MARKUP));
  await photograph(office, "week-import");
  await importList("credits", subsidies, "Will change: 2 (¥550.50)");
  await confirmImport(2);
  await importList("credits", subsidies, "Already so: 2");

  await signIn("小陈");
  for (const hidden of ["#load", "#refund", "#redeem", "#office", 'nav [data-view="staff"]']) assert.ok(await till.locator(hidden).isHidden(), hidden);
  assert.equal(await collect("wang"), "Balance ¥300.00");
  assert.equal(await collect("li"), "Balance ¥250.50");
  await sell("wang", "12.50");
  await sell("li", "18");
  await photograph(till, "week-cashier");
  await closeShop("2026-06-01", 3050, 0);
});

test("on Tuesday a supervisor approves the refund of a wrong charge on the cashier's till", async () => {
  await openShop("2026-06-02");
  await signIn("小陈");
  await sell("li", "9.90");
  await sell("wang", "80");
  await till.locator("#approve").click();
  await till.locator("#approval-token").fill(tokens.会计);
  await till.keyboard.press("Enter");
  await till.getByText("That is not a supervisor's token.").waitFor();
  await till.locator("#approval-token").fill(tokens.老王);
  await till.keyboard.press("Enter");
  await till.getByText("Approved for one action").waitFor();
  await refundNewestSale("72", "#refund-card");
  assert.equal(await present("wang", "Refunded to the card", "123456"), "Balance ¥279.50");
  assert.ok(await till.locator("#refund").isHidden());

  await signIn("老王");
  await refundNewestSale("8.01", "#refund-cash");
  await shows("Declined");
  assert.match(await till.locator("#signal-detail").textContent(), /more than is left.*¥8\.00/s);
  await refundNewestSale("0.50", "#refund-cash");
  await shows("Pay this in cash");
  await photograph(till, "week-refund");
  await closeShop("2026-06-02", 8990, 7250);
});

test("on Wednesday a card is lost, frozen until the till has settled, and replaced", async () => {
  await openShop("2026-06-03");
  await sell("li", "15");
  await open(office, "cards");
  await office.fill("#find-text", "1002");
  await office.keyboard.press("Enter");
  await act("deny", { reason: "left on the bus" });
  await office.getByText("Its balance is frozen").waitFor();
  await act("replace", { new_card: CARDS.spare });
  await office.locator("#ask-outcome").getByText(/Settle at each one.*it waits for/s).waitFor();
  await photograph(office, "week-frozen");
  await settle();
  await office.locator("#ask-confirm").click();
  await office.getByText(`Replaced by ${CARDS.spare}`).waitFor();
  assert.equal(await office.locator("main b").count(), 0);

  assert.match(await sell("li", "1", "Declined"), /deny list/);
  assert.equal(await collect("spare"), "Balance ¥207.60");
  await closeShop("2026-06-03", 1500, 0);
});

test("on Thursday the new card pays, and the accountant can only read", async () => {
  await openShop("2026-06-04");
  await sell("spare", "11.10");
  await sell("wang", "14");
  await signIn("会计");
  assert.ok(await till.locator("#till").isHidden());
  await open(till, "today");
  await figure(till, "takings", "¥25.10");
  assert.ok(await till.locator("#close-shift").isHidden());
  await closeShop("2026-06-04", 2510, 0);
});

test("on Friday a card is cashed in, and the week's statement agrees with the ledger to the fen", async () => {
  await openShop("2026-06-05");
  await sell("wang", "5.50");
  await till.locator("#redeem").click();
  await present("wang", "Pay this in cash");
  assert.equal(await till.locator("#signal-amount").textContent(), "¥260.00");
  await closeShop("2026-06-05", 550, 0);

  await office.selectOption("#span", "month");
  await figure(office, "sales", "¥166.00");
  await figure(office, "net", "¥93.50");
  await photograph(office, "week-month", true);
  const [workbook] = await Promise.all([office.waitForEvent("download"), office.locator("#download-workbook").click()]);
  assert.equal(workbook.suggestedFilename(), "statement-2026-06-01-2026-06-30.xlsx");
  assert.ok(readFileSync(await workbook.path()).includes("xl/worksheets/sheet1.xml"));
  const [download] = await Promise.all([office.waitForEvent("download"), office.locator("#download").click()]);
  assert.equal(download.suggestedFilename(), "statement-2026-06-01-2026-06-30.csv");
  const rows = readFileSync(await download.path(), "utf8").trim().split("\r\n").map((line) => line.split(","));
  const total = (purpose) => rows.filter((row) => row[3] === purpose).reduce((fen, row) => fen + Math.round(row[5] * 100), 0);
  assert.deepEqual(["purchase", "refund", "cash_refund", "collection", "redemption"].map(total), [16_600, 7200, 50, 75_810, 26_000]);

  const ledger = Object.fromEntries(run("issuer", "ledger").map((row) => [row.account.split(":")[0], row.balance_fen]));
  assert.deepEqual(ledger, { bank: -55_050, cash: 26_050, credits: 0, float: 19_650, merchant: 9350, suspense: 0 });
  assert.equal(run("issuer", "card", CARDS.spare)[0].balance_fen, 19_650);
  assert.equal(run("issuer", "audit")[0].differences, 0);
  assert.deepEqual(problems, []);
});
