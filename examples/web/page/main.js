// The controls. Whatever comes from a file reaches the page as `textContent`, never as markup.

import { checkSize, LIMITS, readImage, savePng } from "./files.js";
import { SHAPES } from "./psf.js";
import { readPsf } from "./psf-file.js";
import { restore } from "./restorer.js";
import { Viewer } from "./viewer.js"; // the build copies it from the page of `ered-onnx serve`

const $ = (id) => document.getElementById(id);
const form = $("settings");
const fields = form.elements;
const viewer = new Viewer($("viewer"));
const SIZES = { gaussian: ["width"], disk: ["radius"], line: ["extent", "angle"] };

let source = null; // {name, image}
let saved = null; // the PSF that was loaded: {name, psf, ofSample}
let running = null; // the AbortController of the restoration under way
let openings = 0; // so that a slow file cannot replace a later one

function say(status, error = "") {
  $("status").textContent = status;
  $("error").textContent = error;
  if (error) $("error").scrollIntoView({ block: "nearest" });
}

/** The form as the worker's job, with the flags that ask the same of `ered-onnx restore`. */
function settings() {
  if (fields.task.value === "denoise") return { bundle: "denoise", scale: 1, flags: "--task denoise" };
  if (fields.task.value === "sr") {
    const scale = Number(fields.scale.value);
    return { bundle: `sr-${scale}`, scale, flags: `--task sr --scale ${scale}` };
  }
  const [shape, noise, curve] = [fields.shape.value, fields.noise.valueAsNumber, fields.curve.value];
  const sizes = SIZES[shape]?.map((name) => fields[name].valueAsNumber);
  const [psf, kernel] = sizes ? [SHAPES[shape](...sizes), `${shape}:${sizes}`] : [saved?.psf, "FILE"];
  const flags = `--task deblur --kernel ${kernel} --noise ${noise} --tone-curve ${curve}`;
  return { bundle: `deblur-${curve}`, scale: 1, psf, noise, flags };
}

/** Black where there is none, or a tap is negative. */
function drawPsf({ rows, columns, taps } = { rows: 1, columns: 1, taps: [0] }) {
  const peak = taps.reduce((most, tap) => Math.max(most, tap));
  const grey = (_, i) => (i % 4 === 3 ? 255 : (255 * taps[i >> 2]) / peak);
  const bytes = Uint8ClampedArray.from({ length: 4 * taps.length }, grey);
  Object.assign($("psf"), { width: columns, height: rows });
  $("psf").getContext("2d").putImageData(new ImageData(bytes, columns), 0, 0);
}

/** Show `source`, and with it the `result` of a job, if there is one. */
async function show(result, flags = "") {
  const { name, image } = source;
  const sizes = await viewer.show(image, result);
  const texts = new Set(sizes.map(({ width, height }) => `${width} × ${height}`));
  $("name").textContent = name;
  $("size").textContent = `· ${[...texts].join(" → ")} pixels`;
  $("flags").textContent = flags;
  $("figure").hidden = false;
  $("empty").hidden = true;
  $("save").disabled = !result;
}

function updateForm() {
  for (const group of form.querySelectorAll("[data-when]")) {
    const [name, value] = group.dataset.when.split("=");
    group.hidden = group.disabled = fields[name].value !== value; // disabled, it is not validated
  }
  $("psf-name").textContent = saved?.name ?? "";
  if (form.checkValidity()) drawPsf(settings().psf);
}

/** `find` gives {file, psf, presets}. If they are refused, the image before and its result stay. */
async function open(find) {
  const turn = ++openings;
  try {
    const { file, psf, presets = {} } = await find();
    const image = await readImage(file);
    if (turn !== openings) return;
    running?.abort();
    source = { name: file.name, image };
    if (psf || saved?.ofSample) saved = psf; // the sample's blur is no other image's
    for (const [name, value] of Object.entries(presets)) fields[name].value = value;
    updateForm();
    await show();
    $("restore").disabled = false;
    say(`Opened ${file.name}.`);
  } catch (error) {
    if (turn === openings) say("", error.message);
  }
}

function openOne([file, ...others]) {
  if (others.length) say("", "Drop one image at a time.");
  else if (file && /\.(npy|txt|csv)$/i.test(file.name)) openPsf(file);
  else if (file) open(() => ({ file }));
}

async function openPsf(file) {
  try {
    saved = { name: file.name, psf: await readPsf(file) };
    [fields.task.value, fields.shape.value] = ["deblur", "file"];
    updateForm();
    say(`Opened ${file.name}, a PSF of ${saved.psf.columns} × ${saved.psf.rows} pixels.`);
  } catch (error) {
    say("", error.message);
  }
}

// For each task, an image and the settings that suit it.
const SAMPLES = {
  deblur: ["shaken.jpg", { shape: "file", curve: "srgb", noise: fields.noise.defaultValue }],
  sr: ["small.png", { scale: 3 }],
  denoise: ["grainy.jpg", {}],
};

async function fetchSample(name) {
  const response = await fetch(`samples/${name}`).catch(() => null);
  if (!response?.ok) throw new Error("The sample could not be loaded. Is the server running?");
  return new File([await response.blob()], name);
}

function openSample() {
  const [name, presets] = SAMPLES[fields.task.value];
  open(async () => {
    const shake = presets.shape && (await fetchSample("shaken-psf.txt"));
    const psf = shake && { name: shake.name, psf: await readPsf(shake), ofSample: true };
    return { file: await fetchSample(name), psf, presets };
  });
}

function setRunning(controller) {
  running = controller;
  const [on, off] = running ? [$("cancel"), $("restore")] : [$("restore"), $("cancel")];
  on.disabled = false;
  if (document.activeElement === off) on.focus(); // a disabled button would lose the keyboard
  off.disabled = true;
  $("working").hidden = !running;
}

const secondsSince = (start) => (performance.now() - start) / 1000;

function showProgress({ start, expected }) {
  const elapsed = secondsSince(start);
  const left = Math.ceil(expected - elapsed);
  if (left > 0) $("progress").value = elapsed / expected;
  else $("progress").removeAttribute("value");
  $("remaining").textContent = left > 0 ? `About ${left} s left` : `${elapsed.toFixed()} s so far`;
}

function check({ bundle, image: { width, height }, scale, psf }) {
  checkSize(`At ×${scale} the result would have`, width * scale, height * scale);
  if (!bundle.startsWith("deblur")) return;
  if (!psf) throw new Error("Load this image's PSF, or choose the shape of its blur.");
  if (psf.rows > (height | 1) || psf.columns > (width | 1)) {
    throw new Error(`The PSF, of ${psf.columns} × ${psf.rows} pixels, is larger than the image.`);
  }
}

async function run() {
  const job = { ...settings(), image: source.image };
  const controller = new AbortController();
  const start = performance.now();
  let stage = { start, expected: null };
  const ticker = setInterval(() => showProgress(stage), 250);
  try {
    check(job);
    setRunning(controller);
    showProgress(stage);
    say("Preparing…");
    const { image, noise } = await restore(job, controller.signal, (expected) => {
      stage = { start: performance.now(), expected };
      say("Restoring…");
    });
    await show(image, job.flags);
    const measured = noise === undefined ? "" : ` The noise measured ${noise.toFixed(1)} of 255.`;
    say(`Restored in ${secondsSince(start).toFixed(1)} s.${measured}`);
    $("viewer").scrollIntoView({ block: "nearest" });
  } catch (error) {
    if (!controller.signal.aborted) say("", error.message);
  } finally {
    clearInterval(ticker);
    setRunning(null);
  }
}

form.oninput = updateForm;
form.onsubmit = (event) => {
  event.preventDefault();
  run();
};
$("cancel").onclick = () => {
  running.abort();
  say("Cancelled.");
};
$("save").onclick = () => savePng(viewer.after, `${source.name.replace(/\.\w+$/, "")}-restored.png`);
$("sample").onclick = openSample;
for (const [button, input, take] of [
  [$("choose"), $("file"), openOne],
  [$("choose-psf"), $("psf-file"), ([file]) => file && openPsf(file)],
]) {
  button.onclick = () => input.click();
  input.onchange = () => {
    take(input.files);
    input.value = ""; // or choosing the same file again would do nothing
  };
}

document.ondragover = document.ondragleave = document.ondrop = (event) => {
  event.preventDefault(); // or the browser would leave the page to show the file
  document.body.classList.toggle("dropping", event.type === "dragover");
  if (event.type !== "drop") return;
  if (event.dataTransfer.files.length) openOne(event.dataTransfer.files);
  else say("", "That is not a file. Save the image first, then drop it here.");
};

$("limits").textContent = `Or drop one here. The result can have up to ${LIMITS}.`;
updateForm();
