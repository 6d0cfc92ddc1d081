// What the page says: a photographer's words, which name only the controls that the page has.

export const TASKS = {
  deblur: { doing: "Deblurring", done: "deblurred" },
  sr: { doing: "Upscaling", done: "upscaled" },
  denoise: { doing: "Denoising", done: "denoised" },
};

const PART = "If one part matters, press “Choose a part” and drag a box over it.";
const FOCUS = "If the focus was missed, choose “Missed focus” as the cause.";

// By a note's code. Any other note keeps the server's words, without the command's options.
const NOTES = {
  sharp: "The photo is sharp already, at least in part.",
  "sharp-subject": "The subject is sharp already, and only the background is soft.",
  "soft-scene": "The photo is soft, but the scene itself may be, as clouds are.",
  "no-psf": "No blur was found that could be undone. Something may have moved, or there is too little detail.",
  "no-edges": "The photo has too few edges to show how it was blurred.",
  "too-small": "The photo, or the part chosen, is too small to measure. Use a larger one.",
  "no-strength": "The strength is 0%.",
  "psf-uncertain": "The blur was hard to measure. If edges have ripples or doubles, lower the strength.",
  "psf-too-wide": "The photo may be oversharpened. If edges have ripples, lower the strength.",
  "psf-grid": "The blur changes across the photo, so each area was treated on its own. Some may stay blurred.",
  "radius-map": "The focus changes across the photo, so some areas were sharpened more than others.",
  "psf-of-points": "The blur was measured on the stars, or other points of light.",
  aliased: "The photo was shrunk roughly, so fine patterns may look jagged. If so, lower the strength.",
  "soft-image": "The photo was soft, and was sharpened too. If that looks harsh, lower the strength.",
  "noise-left": "Little was changed. If what is left is grain and not texture, raise the strength.",
  "hot-pixels": "A few lone bright or dark pixels were left as they are.",
  mosaic: "This is a camera's raw mosaic, and it stays one.",
  "nodata-marker": "Areas without data were left as they are.",
  bars: "The bars or frame around the photo were left as they are.",
  captions: "The sharp lettering was left as it is.",
  "damaged-file": "The file is cut short, so part of the photo may be missing.",
};
// These tell a photographer nothing.
const UNTOLD = ["camera-noise", "dithered", "levels", "noise-spectrum", "palette-lost", "separate-channels", "white-rescaled"];
// What to try next, and the setting of the server's that it needs.
const ADVICE = [
  { text: PART, setting: "window", codes: ["sharp", "sharp-subject", "no-psf"] },
  { text: FOCUS, setting: "blur", codes: ["sharp-subject", "soft-scene", "no-psf"] },
];

// The highest level of noise for each word, where white is 255.
const NOISE = [[2, "hardly any"], [6, "a little"], [15, "a fair amount of"], [Infinity, "a lot of"]];

export const capitalised = (text) => text.replace(/^./, (first) => first.toUpperCase());

/** A line of the server's as a sentence, without the clauses that name the command's options. */
function plain(line) {
  const clauses = line.replace(/ \([^()]*--[a-z][^()]*\)/g, "").split(/(?=[;:,] )/);
  const kept = clauses.filter((clause, index) => !index || !/ --[a-z]/.test(clause));
  return kept.join("").replace(/(?<![.?])$/, ".");
}

/** The notes of a report, and what to try. `settings` has the names of the controls left unused. */
export function notesOf({ notes, note_codes: codes, pages }, settings) {
  const worded = (code, i) => NOTES[code] ?? capitalised(plain(notes[i]).replace(/\bPSF/g, "shape of blur"));
  const texts = codes.map((code, i) => !UNTOLD.includes(code) && worded(code, i));
  const helps = (advice) => settings.includes(advice.setting) && advice.codes.some((x) => codes.includes(x));
  texts.push(...ADVICE.filter(helps).map(({ text }) => text));
  if (pages.length > 1) texts.push(`Only the first of the file's ${pages.length} images is shown here.`);
  return [...new Set(texts.filter(Boolean))];
}

export function measurementsOf({ pages: [{ estimates }] }) {
  const [, amount] = NOISE.find(([highest]) => estimates.noise <= highest) ?? [];
  return amount ? [`The photo had ${amount} noise.`] : [];
}

export function progressOf({ state, ahead, progress }, task) {
  if (state === "uploading") return "Sending the photo…";
  if (state === "unreachable") return "The server does not answer. Is it still running? Trying again…";
  if (state === "queued") return ahead ? `Waiting behind ${ahead} more…` : "Waiting to start…";
  if (!progress) return task === "denoise" ? "Measuring the noise…" : "Measuring the blur and the noise…";
  return progress < 1 ? `${TASKS[task].doing}… ${Math.floor(100 * progress)}%` : "Finishing…";
}

export function refusalOf({ status, message }, name) {
  if (status === 401) return "Enter the server's token, and try again.";
  if (status === 404) return "The server no longer has this work. It may have been restarted. Try again.";
  if (status === 429) return "The server is busy with other photos. Try again in a moment.";
  if (status === 415 && message.includes(": it is none of ")) {
    return `${name} is not a photo that this page can open. Try a JPEG, PNG, HEIC or TIFF.`;
  }
  return message.startsWith(name) ? plain(message) : capitalised(plain(message));
}
