// Looks at the status page of member a. Its peers are the oddly named b, c, and the edge d.
// Then it looks at a member whose link has no source.

import assert from "node:assert/strict";
import axe from "axe-core";
import puppeteer from "puppeteer-core";

const [ops, api, apiOfC, oddName, opsOfSink] = process.argv.slice(2);
const browser = await puppeteer.launch({
  executablePath: "/usr/bin/chromium-headless-shell",
  headless: "shell",
  pipe: true,
  // The sandbox does not start as root, and the only page is our own.
  args: ["--no-sandbox"],
  timeout: 120_000,
});
try {
  const page = await browser.newPage();
  page.setDefaultTimeout(90_000);
  const [faults, requests] = [[], []];
  page.on("dialog", (dialog) => faults.push(`a dialog: ${dialog.message()}`));
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("console", (message) => message.type() === "error" && faults.push(message.text()));
  page.on("request", (request) => requests.push(request.url()));

  const texts = (selector) => page.$$eval(selector, (found) => found.map((element) => element.textContent));
  const shows = (selector, text) =>
    page
      .waitForFunction((s, t) => document.querySelector(s).textContent.includes(t), {}, selector, text)
      .catch(async () => assert.fail(`${selector} never showed ${text}: ${await texts("main")}`));
  async function isAccessible() {
    for (const value of ["light", "dark"]) {
      await page.emulateMediaFeatures([{ name: "prefers-color-scheme", value }]);
      const { violations } = await page.evaluate(() => globalThis.axe.run({ preload: false }));
      assert.deepEqual(
        violations.flatMap(({ id, nodes }) => nodes.map(({ html }) => `${id}: ${html}`)),
        [],
      );
    }
  }

  await page.setViewport({ width: 1200, height: 800 });
  await page.goto(ops);
  await page.evaluate(axe.source);
  await shows("#verdict", "Healthy");
  assert.deepEqual(await texts("#rows th"), ["a", oddName.replace("\u202e", "\\u{202e}"), "c", "d"]);
  assert.match((await texts("#rows tr"))[0], /core, leader/);
  await shows("#rows", ", decider");
  assert.equal((await texts("main img, main script")).length, 0);
  assert.equal((await texts("#picture circle")).length, 4);
  await page.waitForFunction(() => document.querySelectorAll("#picture line").length === 4);
  await isAccessible();

  await fetch(`${api}/v1/kv/k`, { method: "PUT", body: "v" });
  for (const key of ["k", "k", "k", "absent"]) await fetch(`${api}/v1/kv/${key}`);
  await shows("#ratio", "75.0%");
  assert.deepEqual(await texts("#entries"), ["1"]);

  await fetch(`${apiOfC}/v1/admin/leave`, { method: "POST" });
  await shows("#problems", "out of reach: 1 of 3");
  assert.deepEqual(await texts("#verdict, #picture .missing .name"), ["Degraded", "c"]);
  await page.setViewport({ width: 360, height: 800 });
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360);
  await isAccessible();

  assert.deepEqual(faults, []);
  assert.deepEqual(
    requests.filter((url) => !url.startsWith(`${ops}/`)),
    [],
  );
  await page.setOfflineMode(true);
  await shows("#verdict", "No answer");
  await page.setOfflineMode(false);
  await shows("#verdict", "Degraded");

  await page.goto(opsOfSink);
  await page.evaluate(axe.source);
  await shows("#problems", "The link east is down: 127.0.0.1:");
  assert.deepEqual(await texts("#verdict, #link-rows th"), ["Degraded", "east"]);
  assert.match((await texts("#link-rows tr"))[0], /connecting.*unknown/);
  await isAccessible();
} finally {
  await browser.close();
}
