// The controls. Whatever comes from a file reaches the page as `textContent`, never as markup.

import { parameterNames, restore } from "./api.js";
import { Part } from "./part.js";
import { Viewer } from "./viewer.js";
import { TASKS, capitalised, measurementsOf, notesOf, progressOf, refusalOf } from "./words.js";

const $ = (id) => document.getElementById(id);
const fields = $("settings").elements;
const viewer = new Viewer($("viewer"));

let photo = null; // what is restored: its `file`, and the `preview` and `size` of all of it
let part = null; // the Part of `photo` that is restored, or null for the whole
let result = null; // the latest that changed anything: its `file`, `preview`, `done` and `saved`
let running = null; // the AbortController of the restoration under way, with its `task`
let offered = []; // the names of the server's settings

const isUnsaved = () => Boolean(running || (result && !result.saved));

function say(status, error = "") {
  $("status").textContent = status;
  $("error").textContent = error;
}

function updateControls() {
  for (const row of document.querySelectorAll("[data-tasks]")) {
    const control = row.querySelector("[name]");
    const applies = row.dataset.tasks.split(" ").includes(fields.task.value);
    row.hidden = control.disabled = !(applies && offered.includes(control.name));
  }
  $("strength").textContent = `${Math.round(100 * fields.strength.value)}%`;
  // The keyboard stays on Restore while it works, so that a second Enter does nothing.
  if (!running && document.activeElement === $("cancel")) $("restore").focus();
  $("restore").disabled = !photo;
  $("restore").ariaDisabled = String(Boolean(running));
  $("cancel").disabled = $("progress").hidden = !running;
  $("result").hidden = !result;
  $("save").textContent = `Save the ${result?.done} photo`;
  $("go-on").hidden = result?.file === photo?.file;
  $("choose-part").disabled = !photo?.size || Boolean(running);
  $("whole").disabled = $("go-on").disabled = Boolean(running);
  $("whole").hidden = $("part-size").hidden = !part;
  if (part) $("part-size").textContent = `Only a part of ${part.window[3]} × ${part.window[2]} pixels is restored and saved.`;
}

function stop() {
  running?.abort();
  running = null;
  updateControls();
}

/** Show one image, or one before and after, or else the words `otherwise`. Resolves to the sizes. */
async function show(images, name, otherwise) {
  const shown = photo;
  const sizes = await viewer.show(...images).catch(() => []);
  if (shown !== photo) return [];
  if (!sizes.length) viewer.clear();
  const texts = new Set(sizes.map(({ width, height }) => `${width} × ${height}`));
  $("size").textContent = sizes.length ? `· ${[...texts].join(" → ")} pixels` : "";
  $("name").textContent = name;
  $("empty").textContent = otherwise;
  $("empty").hidden = sizes.length > 0;
  return sizes;
}

/** Show the whole photo, with the box of any part over it. */
async function showPhoto() {
  const shown = photo;
  const otherwise = "The browser cannot show this file. A photo will appear once it is restored.";
  [shown.size] = await show([shown.preview], shown.file.name, otherwise);
  if (shown === photo && part) viewer.cover(part.element);
  updateControls();
}

async function begin(file, preview, status) {
  [photo, part] = [{ file, preview }, null];
  $("findings").hidden = true;
  stop();
  say(status);
  await showPhoto();
}

function open([file, ...others]) {
  if (others.length) return say("", "Drop one photo at a time.");
  const work = running ? "A photo is still being restored" : `The ${result?.done} photo is not saved`;
  if (!file || (isUnsaved() && !confirm(`${work}. Open ${file.name} and lose it?`))) return;
  result = null;
  begin(file, file, `Opened ${file.name}. Pick what to do, and press Restore.`);
}

function showProgress(job) {
  if (job.progress > 0 && job.progress < 1) $("progress").value = job.progress;
  else $("progress").removeAttribute("value");
  const status = progressOf(job, running.task);
  if (status !== $("status").textContent) say(status);
}

function showFindings({ report, psf, psfImage }, changed, filename) {
  const item = (textContent) => Object.assign(document.createElement("li"), { textContent });
  $("found").textContent = changed ? "What was found" : "Why nothing was changed";
  const unused = offered.filter((name) => !(name === "window" ? part : fields[name]?.value));
  $("notes").replaceChildren(...notesOf(report, unused).map(item));
  $("summary").replaceChildren(...(changed ? measurementsOf(report) : []).map(item));
  $("findings").hidden = !$("findings").querySelector("li") && !psfImage;
  $("psf").hidden = !psfImage;
  URL.revokeObjectURL($("psf-image").src);
  if (psfImage) $("psf-image").src = URL.createObjectURL(psfImage);
  $("save-psf").hidden = !psf;
  $("save-psf").onclick = () => save(new File([psf], filename.replace(/\.\w+$/, "-psf.npy")));
}

/** Keep and show a finished job. One that changed nothing leaves the earlier result to be saved. */
async function take(job, task, seconds) {
  const [{ done }, { outcome }, taken] = [TASKS[task], job.report, photo];
  const changed = task === "sr" || outcome !== "unchanged"; // an enlargement is always new
  const name = job.filename.replace(/-restored(?=\.\w+$)/, `-${done}`);
  const [before, after] = [job.before ?? (part ? null : photo.preview), job.after ?? job.result];
  if (!part) photo.preview = before;
  if (changed) {
    result = { file: new File([job.result], name), preview: after, done, saved: false };
    const images = [before, after].filter(Boolean);
    const [size] = await show(images, name, "The result cannot be shown here, but you can save it.");
    if (!part) taken.size ??= size;
  } else {
    await showPhoto();
  }
  if (taken !== photo) return;
  showFindings(changed && task === "deblur" ? job : { report: job.report }, changed, name);
  const doubt = outcome === "doubtful" ? " Compare it closely before you keep it." : "";
  say(changed ? `${capitalised(done)} in ${seconds} s.${doubt}` : "Nothing was changed.");
  $(changed ? "stage" : "findings").scrollIntoView({ block: "nearest" });
}

async function run() {
  const { token, ...chosen } = Object.fromEntries(new FormData($("settings")));
  const settings = Object.fromEntries(Object.entries(chosen).filter(([, value]) => value));
  if (part) settings.window = part.window.join(",");
  const [{ task }, began] = [settings, performance.now()];
  const { signal } = (running = Object.assign(new AbortController(), { task }));
  updateControls();
  showProgress({ state: "uploading" });
  try {
    const job = await restore(photo.file, settings, token.trim(), signal, showProgress);
    signal.throwIfAborted();
    await take(job, task, Math.ceil((performance.now() - began) / 1000));
  } catch (error) {
    if (signal.aborted) return;
    say("", refusalOf(error, photo.file.name));
    if (error.status === 401) $("access").hidden = false;
  }
  if (!signal.aborted) stop();
}

function save(file) {
  const href = URL.createObjectURL(file);
  Object.assign(document.createElement("a"), { href, download: file.name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

$("settings").oninput = updateControls;
$("settings").onsubmit = (event) => {
  event.preventDefault();
  if (!running) run();
};
$("cancel").onclick = () => {
  const kept = result ? ` The ${result.done} photo is still here.` : "";
  say(`${TASKS[running.task].doing} was cancelled.${kept}`);
  stop();
};
$("save").onclick = () => {
  save(result.file);
  result.saved = true;
};
$("go-on").onclick = () => {
  begin(result.file, result.preview, `Going on from the ${result.done} photo. Pick what to do next.`);
  $("restore").focus();
};
$("choose-part").onclick = async () => {
  part ??= new Part(photo.size, updateControls);
  say("Drag a box over the part that matters, and press Restore.");
  await showPhoto();
  part?.element.focus();
};
$("whole").onclick = () => {
  part = null;
  say("The whole photo will be restored.");
  $("choose-part").focus();
  showPhoto();
};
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
addEventListener("beforeunload", (event) => isUnsaved() && event.preventDefault());

offered = await parameterNames();
updateControls();
