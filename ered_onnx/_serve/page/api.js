// A restoration as a job on the server.

const POLL_MILLISECONDS = 400;
const RETRY_MILLISECONDS = 1000;
const PATIENCE_MILLISECONDS = 20_000; // after which a status is asked for again
const PREVIEW_ATTEMPTS = 3;
const PASSING = [undefined, 502, 503, 504]; // no answer, or a proxy's for a server that it lost

export class RequestError extends Error {
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

/** Resolves to the response's body, read by its method `form`. */
async function request(path, token, form, options = {}) {
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  let response;
  try {
    response = await fetch(path, { ...options, headers });
    if (response.ok) return await response[form]();
  } catch {
    throw new RequestError("The server cannot be reached. Is it still running?");
  }
  const { detail } = await response.json().catch(() => ({}));
  throw new RequestError(detail ?? `The server answered ${response.status}.`, response.status);
}

/** Calls `attempt` again after each failure that may pass, until `signal` is aborted. */
async function retrying(attempt, signal, failed, most = Infinity) {
  for (let count = 1; ; count++) {
    try {
      return await attempt();
    } catch (error) {
      signal.throwIfAborted();
      if (count >= most || !PASSING.includes(error.status)) throw error;
    }
    failed();
    await pause(RETRY_MILLISECONDS);
  }
}

/** The names of the settings that this server takes. */
export async function parameterNames() {
  const ask = () => request("openapi.json", "", "json");
  const { paths } = await retrying(ask, new AbortController().signal, () => {});
  return paths["/v1/jobs"].post.parameters.map(({ name }) => name);
}

/**
 * Restores `file`, calling `watch` with the job's status as it goes. Aborting `signal` cancels it.
 * Resolves to the last status with the Blob `result`, and those of before, after, psf and psfImage
 * that could be had.
 */
export async function restore(file, settings, token, signal, watch) {
  const query = new URLSearchParams({ ...settings, name: file.name, previews: true });
  // The upload is not aborted, or the job that it may just have made could not be cancelled.
  let job = await request(`v1/jobs?${query}`, token, "json", { method: "POST", body: file });
  const path = `v1/jobs/${job.id}`;
  const remove = () => request(path, token, "text", { method: "DELETE", keepalive: true }).catch(() => {});
  const status = () => {
    const patience = AbortSignal.timeout(PATIENCE_MILLISECONDS);
    return request(path, token, "json", { signal: AbortSignal.any([signal, patience]) });
  };
  const download = (name) => () => request(`${path}/${name}`, token, "blob", { signal });
  const unreachable = () => watch({ state: "unreachable" });
  addEventListener("pagehide", remove);
  try {
    while (job.state === "queued" || job.state === "running") {
      signal.throwIfAborted();
      watch(job);
      await pause(POLL_MILLISECONDS);
      job = await retrying(status, signal, unreachable);
    }
    if (job.error) throw new RequestError(job.error);
    job.result = await retrying(download("result"), signal, unreachable);
    const names = { before: "previews/before", after: "previews/after" };
    if (job.has_psf) Object.assign(names, { psf: "psf", psfImage: "previews/psf" });
    const collect = async ([key, name]) => {
      job[key] = await retrying(download(name), signal, () => {}, PREVIEW_ATTEMPTS);
    };
    await Promise.allSettled(Object.entries(names).map(collect));
    return job;
  } finally {
    removeEventListener("pagehide", remove);
    remove();
  }
}
