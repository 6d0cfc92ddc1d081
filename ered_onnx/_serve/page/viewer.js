// An image and its restoration, one over the other, with a divider between them.
// It needs viewer.css and nothing else.

const MARKUP = `
  <div class="viewer-window" tabindex="0" role="group" aria-label="Before and after">
    <div class="viewer-images"></div>
  </div>
  <span class="viewer-label" aria-hidden="true"><b>Before</b></span>
  <span class="viewer-label" aria-hidden="true"><b>After</b></span>
  <div class="viewer-controls">
    <label class="viewer-comparison">
      Divider
      <input class="viewer-split" type="range" step="any" aria-label="Position of the divider">
    </label>
    <label><input class="viewer-actual" type="checkbox" autocomplete="off"> Actual size</label>
  </div>`;

/** An element that shows `image`, with the image's size in pixels. */
async function layerOf(image, name, description) {
  const element = image instanceof Blob ? new Image() : document.createElement("canvas");
  if (image instanceof Blob) {
    element.src = URL.createObjectURL(image);
    element.draggable = false;
    await new Promise((resolve, reject) => {
      element.onload = resolve;
      element.onerror = () => {
        URL.revokeObjectURL(element.src);
        reject(new Error("This browser cannot show the image."));
      };
    });
  } else {
    Object.assign(element, { width: image.width, height: image.height });
    element.getContext("2d").putImageData(image, 0, 0);
  }
  Object.assign(element, { className: `viewer-${name}`, role: "img", ariaLabel: description });
  return { element, width: element.width, height: element.height };
}

const release = (element) => element.src && URL.revokeObjectURL(element.src);

export class Viewer {
  #root;
  #window;
  #images;
  #split;
  #actual;
  #divider = Object.assign(document.createElement("div"), { className: "viewer-divider" });
  #shown = 0; // counts the calls of `show`, so that a slow image cannot replace a later one

  /** Fills the empty element `root`, which stays hidden until there is something to show. */
  constructor(root) {
    root.classList.add("viewer");
    root.innerHTML = MARKUP;
    root.hidden = true;
    const part = (name) => root.querySelector(`.viewer-${name}`);
    [this.#root, this.#window, this.#images] = [root, part("window"), part("images")];
    [this.#split, this.#actual] = [part("split"), part("actual")];

    this.#split.oninput = this.#window.onscroll = () => this.#placeDivider();
    new ResizeObserver(() => this.#placeDivider()).observe(this.#window);
    this.#actual.onchange = () => this.#zoom(this.#actual.checked);
    this.#images.ondblclick = (event) => this.#zoom(!this.#actual.checked, event);
    this.#images.onpointerdown = (event) => event.button === 0 && this.#drag(event);
  }

  /** The <canvas> or <img> that shows the restored image, or null. */
  get after() {
    return this.#images.querySelector(".viewer-after");
  }

  /**
   * Each image is an ImageData, or a Blob in a format that the browser reads. `after` may be left
   * out, and may be larger than `before`, which is then stretched to match.
   * Resolves to the {width, height} of each, and rejects if one cannot be decoded.
   */
  async show(before, after) {
    const turn = ++this.#shown;
    const layers = await Promise.all([
      layerOf(before, "before", "The image before restoration"),
      ...(after ? [layerOf(after, "after", "The restored image")] : []),
    ]);
    const elements = layers.map((layer) => layer.element);
    if (turn === this.#shown) {
      [...this.#images.children].forEach(release);
      this.#images.replaceChildren(...elements, this.#divider);
      this.#root.style.setProperty("--width", layers.at(-1).width);
      this.#root.style.setProperty("--height", layers.at(-1).height);
      this.#root.classList.toggle("viewer-compared", Boolean(after));
      this.#root.hidden = false;
      this.#split.value = 50;
      this.#placeDivider();
    } else {
      elements.forEach(release);
    }
    return layers.map(({ width, height }) => ({ width, height }));
  }

  /** Lays `element` over the images, until others are shown. */
  cover(element) {
    this.#images.append(element);
  }

  clear() {
    this.#shown++;
    [...this.#images.children].forEach(release);
    this.#images.replaceChildren();
    this.#root.hidden = true;
  }

  /** The width of the part of the images that is in view. */
  get #visibleWidth() {
    return Math.min(this.#window.clientWidth, this.#images.offsetWidth);
  }

  /** The divider keeps its place in the window while the images scroll beneath it. */
  #placeDivider() {
    const visible = this.#visibleWidth;
    const divider = (this.#split.value / 100) * visible;
    const lengths = { visible, divider, split: this.#window.scrollLeft + divider };
    for (const [name, length] of Object.entries(lengths)) {
      this.#root.style.setProperty(`--${name}`, `${length}px`);
    }
  }

  /** Keeps the point under the pointer, or else the centre, where it is. */
  #zoom(actual, pointer) {
    const [frame, old] = [this.#window, this.#images].map((x) => x.getBoundingClientRect());
    const x = pointer?.clientX ?? frame.left + this.#visibleWidth / 2;
    const y = pointer?.clientY ?? frame.top + frame.height / 2;
    this.#actual.checked = actual;
    this.#root.classList.toggle("viewer-zoomed", actual);
    this.#window.scrollTo(
      ((x - old.left) / old.width) * this.#images.offsetWidth - (x - frame.left),
      ((y - old.top) / old.height) * this.#images.offsetHeight - (y - frame.top),
    );
    this.#placeDivider();
  }

  /** A drag moves the divider. Away from it, it pans images that are larger than the window. */
  #drag(start) {
    const frame = this.#window;
    const { scrollLeft, scrollTop } = frame;
    const across = (event) => event.clientX - frame.getBoundingClientRect().left;
    const overflows = frame.scrollWidth > frame.clientWidth || frame.scrollHeight > frame.clientHeight;
    const pans = overflows && start.target !== this.#divider;
    this.#images.setPointerCapture(start.pointerId);
    this.#images.onpointermove = (event) => {
      if (pans) {
        const [dx, dy] = [event.clientX - start.clientX, event.clientY - start.clientY];
        frame.scrollTo(scrollLeft - dx, scrollTop - dy);
      } else {
        this.#split.value = (100 * across(event)) / this.#visibleWidth;
        this.#placeDivider();
      }
    };
    this.#images.onlostpointercapture = () => (this.#images.onpointermove = null);
  }
}
