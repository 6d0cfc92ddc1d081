// Runs bundles, off the page's thread. It answers a job with {seconds}, its estimate of the time
// (null if it has none), and then with {image, noise} or {error}. `noise` is the level that the
// bundle measured, if it did.

import * as ort from "./runtime/ort.wasm.min.mjs";
import { isGrey, toImage, toObservation } from "./pixels.js";

const TRIAL_SIDE = 120; // of the result
const MARGIN = 16; // roughly what open borders add to a side, beside the PSF

ort.env.wasm.numThreads = crossOriginIsolated ? Math.min(navigator.hardwareConcurrency, 4) : 1;

let loaded = null; // one bundle at a time: {name, session, secondsPerPixel}

async function load(name) {
  if (loaded?.name === name) return;
  await loaded?.session.release();
  const response = await fetch(`bundles/${name}.onnx`);
  if (!response.ok) throw new Error(`bundles/${name}.onnx gave HTTP status ${response.status}`);
  const session = await ort.InferenceSession.create(await response.arrayBuffer());
  loaded = { name, session, secondsPerPixel: null };
}

async function restore({ image, bundle, scale, psf, noise }) {
  const channels = isGrey(image) ? 1 : 3;
  await load(`${bundle}-${channels === 1 ? "grey" : "colour"}`);
  const feeds = psf && {
    kernel: new ort.Tensor("float32", psf.taps, [psf.rows, psf.columns]),
    noise: new ort.Tensor("float32", [noise], [1]),
  };

  const padded = (side) => side * scale + (psf ? Math.max(psf.rows, psf.columns) : 4 * scale) + MARGIN;
  const work = (height, width) => padded(height) * padded(width);
  async function run(values, height, width) {
    const observation = new ort.Tensor("float32", values, [height, width, channels]);
    const start = performance.now();
    const outputs = await loaded.session.run({ ...feeds, observation });
    loaded.secondsPerPixel = (performance.now() - start) / 1000 / work(height, width);
    return outputs;
  }

  // A run reports nothing until it ends, so its length is foretold from the last, or from a trial.
  const values = toObservation(image, channels);
  const [pixels, side] = [work(image.height, image.width), TRIAL_SIDE / scale];
  if (!loaded.secondsPerPixel && pixels > 3 * work(side, side)) {
    // The first run of all is slow, while the browser compiles.
    for (const n of [side / 4, side]) await run(new Float32Array(n * n * channels).fill(0.5), n, n);
  }
  postMessage({ seconds: loaded.secondsPerPixel && loaded.secondsPerPixel * pixels });
  const { restored, estimated_noise } = await run(values, image.height, image.width);
  if (!restored.data.every(Number.isFinite)) throw new Error("the result holds NaN or infinity");
  return { image: toImage(restored, image), noise: estimated_noise?.data[0] };
}

onmessage = ({ data: job }) =>
  restore(job).then(
    (result) => postMessage(result, [result.image.data.buffer]),
    (error) => postMessage({ error: String(error.message ?? error) }),
  );
