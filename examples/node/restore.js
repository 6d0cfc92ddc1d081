// Deblur, upscale or denoise a PNG with a colour bundle, and no Python.
//
//   node restore.js BUNDLE.onnx IN.png OUT.png [noise=2.5] [kernel=FILE.txt]
//
// Give whatever the bundle neither holds nor estimates. A kernel's file has a row of numbers on
// each line, as `--save-kernel FILE.txt` writes it. The result has 8 bits, and keeps alpha.

// ONNX Runtime reads this as it starts. Without it, it stores a device identifier and uploads usage.
process.env.ORT_DISABLE_TELEMETRY ??= "1";

const fs = require("node:fs");
const ort = require("onnxruntime-node");
const { PNG } = require("pngjs");

function readImage(path) {
  const png = PNG.sync.read(fs.readFileSync(path)); // always 8-bit RGBA
  if (png.data.some((value, index) => index % 4 === 3 && value === 0)) {
    throw new Error(`${path} has fully transparent pixels, which a bundle would take for data`);
  }
  return png;
}

function toTensor({ width, height, data }) {
  const rgb = data.filter((_, index) => index % 4 !== 3);
  return new ort.Tensor("float32", Float32Array.from(rgb, (v) => v / 255), [height, width, 3]);
}

/** A PNG's alpha at a pixel of its bilinear enlargement by `scale`. */
function alphaAt({ width, height, data }, scale, row, column) {
  const between = (index, length, at) => {
    const place = Math.min(Math.max((index + 0.5) / scale - 0.5, 0), length - 1);
    return at(Math.floor(place)) * (1 - (place % 1)) + at(Math.ceil(place)) * (place % 1);
  };
  return between(row, height, (y) => between(column, width, (x) => data[4 * (y * width + x) + 3]));
}

function writeImage(path, { dims: [height, width], data }, source) {
  const rgba = new Uint8ClampedArray(4 * width * height);
  for (let i = 0; i < width * height; i++) {
    for (let c = 0; c < 3; c++) rgba[4 * i + c] = 255 * data[3 * i + c];
    rgba[4 * i + 3] = alphaAt(source, width / source.width, Math.floor(i / width), i % width);
  }
  const png = { width, height, data: Buffer.from(rgba.buffer) };
  fs.writeFileSync(path, PNG.sync.write(png, { colorType: source.alpha ? 6 : 2 }));
}

function readKernel(path) {
  const lines = fs.readFileSync(path, "utf8").trim().split("\n");
  const rows = lines.map((line) => line.trim().split(/[\s,]+/).map(Number));
  return new ort.Tensor("float32", rows.flat(), [rows.length, rows[0].length]);
}

async function main([bundle, source, target, ...rest]) {
  if (!target) throw new Error("usage: restore.js BUNDLE IN OUT [noise=LEVEL] [kernel=FILE]");
  if (fs.existsSync(target) && fs.realpathSync(target) === fs.realpathSync(source)) {
    throw new Error(`${target} is the input, and is never overwritten`);
  }
  const image = readImage(source);
  const feeds = { observation: toTensor(image) };
  for (const setting of rest) {
    const [name, value] = setting.split(/=(.*)/);
    feeds[name] = name === "kernel" ? readKernel(value) : new ort.Tensor("float32", [+value], [1]);
  }
  const session = await ort.InferenceSession.create(bundle);
  // ONNX Runtime would pass over these in silence.
  const unused = Object.keys(feeds).filter((name) => !session.inputNames.includes(name));
  if (unused.length) throw new Error(`${bundle} has no input called ${unused.join(" or ")}`);

  const { restored, estimated_noise } = await session.run(feeds);
  writeImage(target, restored, image);
  if (estimated_noise) console.log(`estimated noise ${estimated_noise.data[0].toFixed(2)}`);
}

main(process.argv.slice(2)).catch((error) => {
  console.error(`error: ${error.message}`);
  process.exitCode = 1;
});
