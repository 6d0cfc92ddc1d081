// Reading a PSF that ered-onnx saved, as {rows, columns, taps}, with the taps row by row.

import { readImage } from "./files.js";

const LONGEST_SIDE = 255;
const MOST_BYTES = 5_000_000;
const NUMBER = /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i;
const COLOUR = "it is in colour, and this page takes one PSF for all channels";

function checkSize(rows, columns) {
  if (Math.max(rows, columns) > LONGEST_SIDE) {
    throw new Error(`it has ${columns} × ${rows} pixels, and the limit is ${LONGEST_SIDE} a side`);
  }
}

function fromNpy(buffer) {
  const view = new DataView(buffer);
  const start = view.getUint8(6) === 1 ? 10 + view.getUint16(8, true) : 12 + view.getUint32(8, true);
  const header = new TextDecoder().decode(buffer.slice(0, start));
  const [, order, bytes] = header.match(/'descr': *'([<>])f([48])'/) ?? [];
  const shape = header.match(/'shape': *\(([^)]*)\)/)?.[1].match(/\d+/g)?.map(Number) ?? [];
  if (shape.length === 3 && shape[2] === 3) throw new Error(COLOUR);
  if (!bytes || shape.length !== 2) throw new Error("it is not a matrix of 32-bit or 64-bit floats");
  const [rows, columns] = shape;
  checkSize(rows, columns);
  const byColumn = /'fortran_order': *True/.test(header);
  const tap = (_, i) => {
    const index = byColumn ? (i % columns) * rows + Math.floor(i / columns) : i;
    return view[`getFloat${8 * bytes}`](start + bytes * index, order === "<");
  };
  return { rows, columns, taps: Array.from({ length: rows * columns }, tap) };
}

function fromText(text) {
  const lines = text.split(/[\r\n]/).map((line) => line.replace(/#.*/, "").trim()).filter(Boolean);
  // One kind of separator, so that decimal commas are refused and not taken for further columns.
  const commas = lines.every((line) => !/\d\s+[\d.+-]/.test(line));
  const cells = lines.map((line) => line.split(commas ? /\s*,\s*/ : /\s+/));
  if (!cells.length || !cells.flat().every((cell) => NUMBER.test(cell))) {
    throw new Error("it is not a .npy file, a PNG, or rows of numbers");
  }
  const [rows, columns] = [cells.length, cells[0].length];
  if (cells.some((row) => row.length !== columns)) throw new Error("its rows differ in length");
  checkSize(rows, columns);
  return { rows, columns, taps: cells.flat().map(Number) };
}

async function fromPng(file) {
  const unreadable = () => Promise.reject(new RangeError());
  const { height, width, data } = await readImage(file, "none").catch(unreadable);
  checkSize(height, width);
  const taps = Array.from({ length: height * width }, (_, i) => data[4 * i] * data[4 * i + 3]);
  if (taps.some((_, i) => data[4 * i] !== data[4 * i + 1] || data[4 * i] !== data[4 * i + 2])) {
    throw new Error(COLOUR);
  }
  // A photograph, or a PSF on a pale ground, would be taken for a very wide blur.
  if (taps.length > 15 ** 2 && !taps.includes(0)) throw new Error("its background is not black");
  return { rows: height, columns: width, taps };
}

async function parse(file) {
  if (file.size > MOST_BYTES) throw new Error(`it is larger than ${MOST_BYTES / 1e6} MB`);
  const buffer = await file.arrayBuffer();
  const text = new TextDecoder().decode(buffer);
  if (text.startsWith("NUMPY", 1)) return fromNpy(buffer);
  return text.startsWith("PNG", 1) ? fromPng(file) : fromText(text);
}

/** The taps sum to 1. */
export async function readPsf(file) {
  try {
    const { rows, columns, taps } = await parse(file);
    const sum = taps.reduce((total, tap) => total + tap, 0);
    const size = taps.reduce((total, tap) => total + Math.abs(tap), 0);
    if (!(Math.abs(sum) > 1e-6 * size)) throw new Error("it must be finite, and not sum to zero");
    return { rows, columns, taps: Float32Array.from(taps, (tap) => tap / sum) };
  } catch (error) {
    const cause = error instanceof RangeError ? "it is damaged, or far too large" : error.message;
    throw new Error(`${file.name} cannot be used as a PSF: ${cause}.`);
  }
}
