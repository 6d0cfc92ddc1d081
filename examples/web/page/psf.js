// The PSFs that `--kernel gaussian:WIDTH`, `disk:RADIUS` and `line:LENGTH,DEGREES` name.
// Each has odd `rows` and `columns`, and its `taps` row by row. A bundle divides by their sum.

const FINE = 16; // samples a pixel, where a shape's outline cuts through pixels

function square(reach, tap) {
  const half = Math.ceil(reach);
  const side = 2 * half + 1;
  const at = (_, index) => tap(Math.floor(index / side) - half, (index % side) - half);
  return { rows: side, columns: side, taps: Float32Array.from({ length: side * side }, at) };
}

/** The sum of `term` at `count` even steps across (−½, ½). */
function integral(count, term) {
  let sum = 0;
  for (let step = 0; step < count; step++) sum += term((step + 0.5) / count - 0.5);
  return sum;
}

function gaussian(width) {
  return square(4 * width, (row, column) => Math.exp(-(row ** 2 + column ** 2) / (2 * width ** 2)));
}

function disk(radius) {
  const area = (row, column) =>
    integral(FINE, (within) => {
      const halfChord = Math.sqrt(Math.max(radius ** 2 - (column + within) ** 2, 0));
      return Math.max(Math.min(halfChord, row + 0.5) - Math.max(-halfChord, row - 0.5), 0);
    });
  return square(radius - 0.5, (row, column) => area(row, column) + area(column, row));
}

function line(length, degrees) {
  const angle = (degrees * Math.PI) / 180;
  const [down, across] = [-length * Math.sin(angle), length * Math.cos(angle)];
  const share = (distance) => Math.max(1 - Math.abs(distance), 0);
  const count = FINE * (2 * Math.ceil(length / 2) + 1);
  return square(length / 2, (row, column) =>
    integral(count, (along) => share(row - along * down) * share(column - along * across)),
  );
}

export const SHAPES = { gaussian, disk, line };
