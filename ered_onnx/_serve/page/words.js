// What the page says: a photographer's words, which name only the controls that the page has.

export const TASKS = {
  deblur: { doing: "Deblurring", done: "deblurred" },
  sr: { doing: "Upscaling", done: "upscaled" },
  denoise: { doing: "Denoising", done: "denoised" },
};

// By a note's code. An empty text hides a note that tells a photographer nothing, and a note that
// is not here keeps the server's words.
const NOTES = {
  "damaged-file": "The file is cut short, so part of the photo may be missing.",
  "palette-lost": "",
  "white-rescaled": "",
};

// The highest level of noise for each word, where white is 255.
const NOISE = [[2, "hardly any"], [6, "a little"], [15, "a fair amount of"], [Infinity, "a lot of"]];

export const capitalised = (text) => text.replace(/^./, (first) => first.toUpperCase());

/** A line of the server's as a sentence, without the clauses that name the command's options. */
function plain(line) {
  const clauses = line.replace(/ \([^()]*--[a-z][^()]*\)/g, "").split(/(?=[;:,] )/);
  const kept = clauses.filter((clause, index) => !index || !/ --[a-z]/.test(clause));
  return kept.join("").replace(/(?<![.?])$/, ".");
}

export function notesOf({ notes, note_codes: codes = [], pages }) {
  const texts = notes.map((text, index) => NOTES[codes[index]] ?? capitalised(plain(text)));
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
