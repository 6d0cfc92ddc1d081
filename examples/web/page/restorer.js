// The page's side of worker.js.

let worker = null;

/** The worker's {image, noise}. `onEstimate` is given the seconds that it should take, or null. */
export function restore(job, signal, onEstimate) {
  return new Promise((resolve, reject) => {
    // Nothing else interrupts a run, and a failure may leave ONNX Runtime's memory in any state.
    const stop = (reason) => {
      worker.onmessage = worker.onerror = signal.onabort = null;
      worker.terminate();
      worker = null;
      reject(reason);
    };
    const fail = (cause) => stop(new Error(`The restoration failed: ${cause}.`));

    worker ??= new Worker("worker.js", { type: "module" });
    worker.onerror = (event) => fail(event.message ?? "its scripts could not be loaded");
    worker.onmessage = ({ data }) => {
      if ("seconds" in data) return onEstimate(data.seconds);
      if ("error" in data) return fail(data.error);
      signal.onabort = null;
      resolve(data);
    };
    signal.onabort = () => stop(signal.reason);
    worker.postMessage(job);
  });
}
