// A box that is dragged over the photo, to choose the part that is restored.

const SMALLEST = 32; // pixels a side
const KEY_STEP = 1 / 40; // of the photo's side
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

const within = (value, low, high) => Math.min(Math.max(value, low), high);

export class Part {
  /** Lies over the photo, and takes the pointer and the arrow keys. */
  element = document.createElement("div");
  #outline = this.element.appendChild(document.createElement("div"));
  #size;
  #changed;
  #box;

  /** Starts as the middle of a photo of this `size`, and calls `changed` whenever it moves. */
  constructor(size, changed) {
    [this.#size, this.#changed] = [size, changed];
    const ariaLabel = "The part to restore. The arrow keys move it, and with Shift resize it.";
    Object.assign(this.element, { id: "part", tabIndex: 0, role: "application", ariaLabel });
    this.element.onpointerdown = (event) => event.button === 0 && this.#drag(event);
    this.element.onkeydown = (event) => event.key in ARROWS && this.#step(event);
    this.#place(size.width / 4, size.height / 4, size.width / 2, size.height / 2);
  }

  /** The parameter `window`: row, column, height and width. */
  get window() {
    const { top, left, height, width } = this.#box;
    return [top, left, height, width];
  }

  #place(x, y, wide, tall) {
    const size = this.#size;
    const width = Math.round(within(wide, SMALLEST, size.width));
    const height = Math.round(within(tall, SMALLEST, size.height));
    const left = Math.round(within(x, 0, size.width - width));
    const top = Math.round(within(y, 0, size.height - height));
    this.#box = { left, top, width, height };
    const [across, down] = [size.width, size.height].map((side) => (n) => `${(100 * n) / side}%`);
    const style = { left: across(left), width: across(width), top: down(top), height: down(height) };
    Object.assign(this.#outline.style, style);
  }

  #pixelAt({ clientX, clientY }) {
    const { left, top, width, height } = this.element.getBoundingClientRect();
    const [x, y] = [(clientX - left) / width, (clientY - top) / height].map((n) => within(n, 0, 1));
    return [x * this.#size.width, y * this.#size.height];
  }

  #drag(start) {
    start.stopPropagation(); // or the viewer would pan
    const [x0, y0] = this.#pixelAt(start);
    this.element.setPointerCapture(start.pointerId);
    this.element.onpointermove = (event) => {
      const [x, y] = this.#pixelAt(event);
      this.#place(Math.min(x, x0), Math.min(y, y0), Math.abs(x - x0), Math.abs(y - y0));
      this.#changed();
    };
    this.element.onlostpointercapture = () => (this.element.onpointermove = null);
  }

  #step(event) {
    event.preventDefault();
    const { left, top, width, height } = this.#box;
    const sides = [this.#size.width, this.#size.height];
    const [dx, dy] = ARROWS[event.key].map((sign, i) => sign * Math.ceil(KEY_STEP * sides[i]));
    if (event.shiftKey) this.#place(left, top, width + dx, height + dy);
    else this.#place(left + dx, top + dy, width, height);
    this.#changed();
  }
}
