// A restoration as a job on the server.

const POLL_MILLISECONDS = 400;

export class RequestError extends Error {
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

async function request(path, token, options = {}) {
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const response = await fetch(path, { ...options, headers }).catch((error) => {
    if (error.name === "AbortError") throw error;
    throw new RequestError("The server cannot be reached. Is it still running?");
  });
  if (response.ok) return response;
  const { detail } = await response.json().catch(() => ({}));
  throw new RequestError(detail ?? `The server answered ${response.status}.`, response.status);
}

/**
 * Restores `file`, calling `watch` with the job's status as it goes. Aborting `signal` cancels it.
 * Resolves to the last status, with Blobs for result, before and after, and any psf and psfImage.
 */
export async function restore(file, task, token, signal, watch) {
  const query = new URLSearchParams({ task, name: file.name, previews: true });
  // The upload is not aborted, or the job that it may just have made could not be cancelled.
  let job = await (await request(`v1/jobs?${query}`, token, { method: "POST", body: file })).json();
  const path = `v1/jobs/${job.id}`;
  const remove = () => request(path, token, { method: "DELETE", keepalive: true }).catch(() => {});
  addEventListener("pagehide", remove);
  try {
    while (job.state === "queued" || job.state === "running") {
      signal.throwIfAborted();
      watch(job);
      await new Promise((resolve) => setTimeout(resolve, POLL_MILLISECONDS));
      job = await (await request(path, token, { signal })).json();
    }
    if (job.error) throw new RequestError(job.error);
    const names = { result: "result", before: "previews/before", after: "previews/after" };
    if (job.has_psf) Object.assign(names, { psf: "psf", psfImage: "previews/psf" });
    for (const [key, name] of Object.entries(names)) {
      job[key] = await (await request(`${path}/${name}`, token, { signal })).blob();
    }
    return job;
  } finally {
    removeEventListener("pagehide", remove);
    remove();
  }
}
