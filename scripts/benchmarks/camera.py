"""Deblurring behind a camera's tone curve and clipping, with nothing given but the kernel."""

import argparse
import time
from pathlib import Path
from statistics import fmean
from typing import Any

import protocols

import ered_onnx

SCENES: dict[str, dict[str, Any]] = {
    "blurred as stored": {"linear": False},
    "blurred in linear light": {"linear": True},
    "clipped highlights": {"linear": False, "gain": 1.5},
    "lamps": {"linear": False, "lamps": 8},
    "linear light, clipped highlights": {"linear": True, "gain": 1.5},
    "linear light, lamps": {"linear": True, "lamps": 8},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--threads", type=int, help="of the network")
    parser.add_argument("--cpu-time", action="store_true", help="for a machine that is busy")
    arguments = parser.parse_args()
    clock = time.process_time if arguments.cpu_time else time.perf_counter
    denoiser = ered_onnx.Denoiser(threads=arguments.threads)

    def timed(
        case: protocols.Case, shift: float = 0, **more: Any
    ) -> tuple[ered_onnx.Result, float]:
        began = clock()
        result = ered_onnx.restore(
            case.observed + shift, denoiser=denoiser, **case.settings, **more
        )
        return result, clock() - began

    # The plain time has no choice of curve in it, and no clipped sample.
    cases = list(protocols.photographing(arguments.data, linear=False))
    plain = fmean([timed(case, -0.03, tone_curve="none")[1] for case in cases[:1] + cases][1:])
    print(f"plain: {plain:.2f} s an image\n")
    print(
        "| scene | observed, dB | restored, dB | sRGB chosen | time over plain |\n"
        + "|---" * 5
        + "|"
    )
    for name, scene in SCENES.items():
        cases = list(protocols.photographing(arguments.data, **scene))
        results, seconds = zip(*map(timed, cases), strict=True)
        before = fmean(ered_onnx.psnr(case.observed, case.clean) for case in cases)
        after = fmean(
            ered_onnx.psnr(result.image, case.clean)
            for result, case in zip(results, cases, strict=True)
        )
        curved = sum(result.settings.tone_curve == "srgb" for result in results)
        ratio = fmean(seconds) / plain
        print(
            f"| {name} | {before:.2f} | {after:.2f} | {curved} of {len(cases)} | {ratio:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
