// Lends the tests a Playwright page: a JSON line [method, ...arguments] in, a JSON line out.
//
//   node browser.cjs CHROMIUM

const readline = require("node:readline");
const { chromium } = require("../examples/web/node_modules/playwright-core");

// Without these, Chromium calls its maker's servers.
const args = [
  "--disable-gpu",
  "--disable-quic",
  "--no-first-run",
  "--disable-background-networking",
  "--disable-component-update",
  "--disable-sync",
];

async function main(executablePath) {
  const browser = await chromium.launch({ executablePath, args });
  const page = await browser.newPage();
  page.setDefaultTimeout(180_000);
  const [requests, errors] = [[], []];
  page.context().on("request", (request) => requests.push([request.method(), request.url()]));
  page.on("pageerror", (error) => errors.push(error.message));
  page.on("filechooser", () => {}); // interception takes a while to start, and a key could beat it
  page.on("console", (message) => message.type() === "error" && errors.push(message.text()));

  const [dialogs, device] = [[], await page.context().newCDPSession(page)];
  let agrees = true;
  page.on("dialog", (dialog) => {
    dialogs.push(dialog.message() || dialog.type());
    return agrees ? dialog.accept() : dialog.dismiss();
  });

  const extras = {
    dialogs: () => dialogs.splice(0),
    agree: (answer) => void (agrees = answer),
    /** Breaks the connection of so many of the next requests that match. */
    fail: (pattern, times) => page.route(new RegExp(pattern), (route) => route.abort(), { times }).then(() => {}),
    /** Answers the next request that matches with this JSON. */
    answer: (pattern, json) => page.route(new RegExp(pattern), (route) => route.fulfill({ json }), { times: 1 }).then(() => {}),
    /** Drags a finger between two points, each given as fractions of an element's box. */
    async swipe(selector, from, to) {
      await device.send("Emulation.setTouchEmulationEnabled", { enabled: true });
      await page.locator(selector).scrollIntoViewIfNeeded();
      const box = await page.locator(selector).boundingBox();
      for (let step = 0; step <= 10; step++) {
        const [u, v] = from.map((start, axis) => start + ((to[axis] - start) * step) / 10);
        const touchPoints = [{ x: box.x + u * box.width, y: box.y + v * box.height }];
        await device.send("Input.dispatchTouchEvent", { type: step ? "touchMove" : "touchStart", touchPoints });
      }
      await device.send("Input.dispatchTouchEvent", { type: "touchEnd", touchPoints: [] });
      await device.send("Emulation.setTouchEmulationEnabled", { enabled: false });
    },
    requests: () => requests.splice(0),
    errors: () => errors.splice(0),
    key: (key) => page.keyboard.press(key),
    inWorker: (code) => page.workers().findLast((w) => w.url().endsWith("/worker.js")).evaluate(code),
    async choose(path) {
      const [chooser] = await Promise.all([page.waitForEvent("filechooser"), extras.key("Enter")]);
      await chooser.setFiles(path);
    },
    async save(path) {
      const [file] = await Promise.all([page.waitForEvent("download"), page.press("#save", "Enter")]);
      await file.saveAs(path);
      return file.suggestedFilename();
    },
  };
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const [method, ...values] = JSON.parse(line);
    try {
      const value = await (extras[method] ?? page[method]).apply(page, values);
      console.log(JSON.stringify({ value }));
    } catch (error) {
      console.log(JSON.stringify({ error: error.message }));
    }
  }
  await browser.close();
}

main(process.argv[2]);
