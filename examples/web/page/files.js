// From a person's file to upright 8-bit sRGB pixels, within the page's limits.

// A bundle works on the whole image at once, and WebAssembly has 4 GiB at most.
const MOST_PIXELS = 2_100_000;
const LONGEST_SIDE = 2048;
const MOST_BYTES = 50_000_000;

export const LIMITS = `${MOST_PIXELS / 1e6} megapixels and ${LONGEST_SIDE} pixels a side`;

export function checkSize(subject, width, height) {
  if (width * height > MOST_PIXELS || Math.max(width, height) > LONGEST_SIDE) {
    throw new Error(
      `${subject} ${width} × ${height} pixels, and the limit is ${LIMITS}. ` +
        "Crop it, or use the ered-onnx command, which takes any size.",
    );
  }
}

/** A browser reads no more than the header of an image that it does not draw. */
function statedSize(file) {
  const image = new Image();
  return new Promise((resolve, reject) => {
    image.onload = () => resolve([image.naturalWidth, image.naturalHeight]);
    image.onerror = reject;
    image.src = URL.createObjectURL(file);
  }).finally(() => URL.revokeObjectURL(image.src));
}

/** `colorSpaceConversion` is "none" for values that are not colours. */
export async function readImage(file, colorSpaceConversion = "default") {
  const unreadable = () => {
    throw new Error(
      `${file.name} is not an image that this browser can read, or is damaged. ` +
        "Use PNG, JPEG or WebP.",
    );
  };
  if (file.size > MOST_BYTES) {
    throw new Error(`${file.name} is larger than the limit of ${MOST_BYTES / 1e6} MB.`);
  }
  checkSize(`${file.name} has`, ...(await statedSize(file).catch(unreadable)));
  // This applies EXIF orientation.
  const bitmap = await createImageBitmap(file, { colorSpaceConversion }).catch(unreadable);
  const { width, height } = bitmap;
  const context = new OffscreenCanvas(width, height).getContext("2d", { willReadFrequently: true });
  context.drawImage(bitmap, 0, 0);
  bitmap.close();
  return context.getImageData(0, 0, width, height);
}

export async function savePng(canvas, name) {
  const png = await new Promise((resolve) => canvas.toBlob(resolve));
  const link = Object.assign(document.createElement("a"), { download: name });
  link.href = URL.createObjectURL(png);
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000); // no event says that it has been read
}
