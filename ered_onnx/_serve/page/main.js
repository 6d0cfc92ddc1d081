// The controls. Whatever comes from a file reaches the page as `textContent`, never as markup.

import { restore } from "./api.js";
import { Viewer } from "./viewer.js";

const $ = (id) => document.getElementById(id);
const fields = $("settings").elements;
const viewer = new Viewer($("viewer"));

let file = null;
let restored = null; // the finished job of `file`, with its Blobs
let running = null; // the AbortController of the restoration under way

function say(status, error = "") {
  $("status").textContent = status;
  $("error").textContent = error;
}

function updateButtons() {
  const hadFocus = [$("restore"), $("cancel")].includes(document.activeElement);
  $("restore").disabled = !file || Boolean(running);
  $("cancel").disabled = $("progress").hidden = !running;
  $("save").disabled = $("findings").hidden = !restored;
  if (hadFocus) $(running ? "cancel" : "restore").focus(); // a disabled button loses the keyboard
}

function cancel() {
  running?.abort();
  running = null;
  updateButtons();
}

/** Show `file` or its restoration, or else the words `otherwise`. */
async function show(images, otherwise) {
  const shown = file;
  const sizes = await viewer.show(...images).catch(() => []);
  if (shown !== file) return;
  if (!sizes.length) viewer.clear();
  const texts = new Set(sizes.map(({ width, height }) => `${width} × ${height}`));
  $("size").textContent = sizes.length ? `· ${[...texts].join(" → ")} pixels` : "";
  $("name").textContent = file.name;
  $("empty").textContent = otherwise;
  $("empty").hidden = sizes.length > 0;
}

async function open([chosen, ...others]) {
  if (others.length) return say("", "Drop one photo at a time.");
  if (!chosen) return;
  [file, restored] = [chosen, null];
  cancel();
  say(`Opened ${file.name}. Pick what to do, and press Restore.`);
  await show([file], "The browser cannot show this format. It will appear once it is restored.");
}

function showProgress({ state, ahead, progress }) {
  if (progress > 0 && progress < 1) $("progress").value = progress;
  else $("progress").removeAttribute("value");
  let status = progress < 1 ? `Restoring… ${Math.floor(100 * progress)}%` : "Finishing…";
  if (!progress) status = "Measuring the blur and the noise…";
  if (state === "queued") status = ahead ? `Waiting behind ${ahead} more…` : "Waiting to start…";
  if (state === "uploading") status = "Sending the photo…";
  if (status !== $("status").textContent) say(status);
}

function fill(list, lines) {
  const item = (textContent) => Object.assign(document.createElement("li"), { textContent });
  list.replaceChildren(...lines.map(item));
}

function showFindings({ report, summary, psfImage }) {
  const pages = report.pages.length;
  const several = pages > 1 ? [`only the first of ${pages} pages or bands is shown here`] : [];
  fill($("notes"), [...report.notes, ...several]);
  fill($("summary"), summary);
  URL.revokeObjectURL($("psf-image").src);
  if (psfImage) $("psf-image").src = URL.createObjectURL(psfImage);
  $("psf").hidden = !psfImage;
}

async function run() {
  const [controller, began] = [new AbortController(), performance.now()];
  const [task, token] = [fields.task.value, fields.token.value.trim()];
  running = controller;
  updateButtons();
  showProgress({ state: "uploading" });
  try {
    const job = await restore(file, task, token, controller.signal, showProgress);
    await show([job.before, job.after], "The result is too large for the browser to show. Save it.");
    controller.signal.throwIfAborted();
    restored = job;
    showFindings(job);
    say(`Restored in ${((performance.now() - began) / 1000).toFixed()} s.`);
    $("stage").scrollIntoView({ block: "nearest" });
  } catch (error) {
    if (controller.signal.aborted) return;
    say("", error.status === 401 ? "Enter the server's token, and try again." : error.message);
    if (error.status === 401) $("access").hidden = false;
  }
  cancel();
}

function save(blob, download) {
  const href = URL.createObjectURL(blob);
  Object.assign(document.createElement("a"), { href, download }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

$("settings").onsubmit = (event) => {
  event.preventDefault();
  run();
};
$("cancel").onclick = () => {
  cancel();
  say("Cancelled.");
};
$("save").onclick = () => save(restored.result, restored.filename);
$("save-psf").onclick = () => save(restored.psf, restored.filename.replace(/\.\w+$/, "-psf.npy"));
$("choose").onclick = () => $("file").click();
$("file").onchange = () => {
  open([...$("file").files]);
  $("file").value = ""; // or choosing the same file again would do nothing
};

document.ondragover = document.ondragleave = document.ondrop = (event) => {
  event.preventDefault(); // or the browser would leave the page to show the file
  document.body.classList.toggle("dropping", event.type === "dragover");
  if (event.type !== "drop") return;
  if (event.dataTransfer.files.length) open([...event.dataTransfer.files]);
  else say("", "That is not a file. Save the photo first, then drop it here.");
};
