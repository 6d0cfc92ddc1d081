"""Rows as Markdown and CSV. Names come from users, and must stay text in both."""

import csv
import io
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from statistics import fmean, stdev

from ered_onnx._bench.layout import METHODS, TABLES
from ered_onnx._bench.rows import BASELINE, Row
from ered_onnx._text import printable

_COLUMNS = (
    *("table", "model", "model_sha256", "provider", "noise", "looks", "method"),
    *("psnr", "psnr_sd", "gain", "gain_sd", "ssim", "calls", "seconds"),
    *("lambda", "sigma", "final_lambda", "final_sigma", "step_min", "step_max"),
    *("cases", "seeds", "diverged"),
)
Record = dict[str, str | float]


def _for_markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|&~$#@:]", r"\\\g<0>", printable(text))


def _for_csv(text: str) -> str:
    # Where the semicolon is the separator, a spreadsheet starts a cell after it too.
    return re.sub(r"(^|;)(?=[\s\"]*[=+\-@＝＋－＠])", r"\1'", printable(text))


def _spread(name: str, values: Sequence[float]) -> Record:
    """The mean under `name` and, where there is one, the standard deviation under `name`_sd."""
    varies = len(values) > 1 and all(map(math.isfinite, values))
    mean: Record = {name: sum(values) / len(values)}
    return mean | ({f"{name}_sd": stdev(values)} if varies else {})


def record(row: Row, others: Iterable[Row] = ()) -> Record:
    """A row's figures. A mean that left out the diverged cases would flatter, so there is none."""
    found: Record = {
        "table": row.request.table,
        "model": row.model.name,
        "model_sha256": row.model.network.sha256,
        "provider": row.model.network.provider,
        row.layout.level: row.level,
        "method": row.method,
        "cases": len(row.cases[0]),
        "seeds": len(row.cases),
        "diverged": row.diverged,
    }
    if row.iterative:
        used = [row.settings(case) for case in row.cases[0]]
        for name in ("lambda_", "sigma", "final_lambda", "final_sigma"):
            if (value := getattr(used[0], name)) is not None:
                found[name.rstrip("_")] = value
        # The default step depends on the kernel.
        steps = [settings.step or 0 for settings in used]
        found |= {"step_min": min(steps), "step_max": max(steps)}
    if row.diverged:
        return found
    found |= _spread("psnr", row.by_seed("psnr"))
    found |= {name: fmean(row.by_seed(name)) for name in ("ssim", "calls", "seconds")}
    for red in others:
        alike = red.cases is row.cases  # the same table, model and level
        if alike and red.method == "red" and row.method not in ("red", BASELINE):
            # Both saw the same noise, so the difference varies far less than either does.
            pairs = zip(row.by_seed("psnr"), red.by_seed("psnr"), strict=True)
            found |= {} if red.diverged else _spread("gain", [a - b for a, b in pairs])
    return found


def as_csv(rows: Sequence[Row], gains: bool) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, _COLUMNS)
    writer.writeheader()
    for row in rows:
        cells = record(row, rows if gains else ()).items()
        writer.writerow({k: _for_csv(v) if isinstance(v, str) else f"{v:.6g}" for k, v in cells})
    return text.getvalue()


def label(row: Row) -> str:
    if row.method == BASELINE:
        return "Bicubic" if row.layout.takes("scale") else "Observed"
    if row.layout.direct:
        return "Plain" if row.method == "red" else row.method.replace("-", " ").capitalize()
    return METHODS[row.method].label


def _figure(found: Record, name: str, form: str) -> str:
    if name not in found:
        return ""
    spread = found.get(f"{name}_sd")
    return f"{found[name]:{form}}" + ("" if spread is None else f" ± {spread:.2f}")


def _between(found: Record, first: str, last: str) -> str:
    return " to ".join(dict.fromkeys(f"{found[k]:.3g}" for k in (first, last) if k in found))


def psnr_cell(found: Record) -> str:
    runs = int(found["cases"]) * int(found["seeds"])
    return _figure(found, "psnr", ".2f") or f"{found['diverged']} of {runs} diverged"


def _names_models(rows: Sequence[Row]) -> bool:
    """Whether a table needs a column for the model."""
    return rows[0].layout.by_model or len({row.model.name for row in rows}) > 1


def _by_method(rows: Sequence[Row]) -> Iterator[dict[str, str]]:
    for row in rows:
        found = record(row, rows)
        denoiser = f"{_for_markdown(row.model.name)} ({row.layout.level} {row.level:g})"
        yield ({"denoiser": denoiser} if _names_models(rows) else {}) | {
            "method": label(row),
            "PSNR": psnr_cell(found),
            "over RED": _figure(found, "gain", "+.2f"),
            "SSIM": _figure(found, "ssim", ".3f"),
            "calls": _figure(found, "calls", ".0f"),
            "seconds": _figure(found, "seconds", ".2f"),
            "λ": _between(found, "lambda", "final_lambda"),
            "σ": _between(found, "sigma", "final_sigma"),
            "δ": _between(found, "step_min", "step_max"),
        }


def _by_noise(rows: Sequence[Row]) -> Iterator[dict[str, str]]:
    for model, method in dict.fromkeys((row.model, row.method) for row in rows):
        levels = [row for row in rows if (row.model, row.method) == (model, method)]
        line = {"denoiser": _for_markdown(model.name)} if _names_models(rows) else {}
        line["method"], records = label(levels[0]), [record(row) for row in levels]
        line |= {f"PSNR, noise {found['noise']:g}": psnr_cell(found) for found in records}
        line |= {f"SSIM, noise {f['noise']:g}": _figure(f, "ssim", ".3f") for f in records}
        yield line | {
            "calls": _figure(records[0], "calls", ".0f"),
            "seconds": _figure(records[0], "seconds", ".2f"),
        }


def _caption(rows: Sequence[Row]) -> str:
    row, problem = rows[0], rows[0].cases[0][0].problem
    facts = [] if _names_models(rows) else [_for_markdown(row.model.name)]
    facts += [f"×{problem.scale}"] if problem.scale else []
    # Where the levels differ from line to line, the table itself shows them.
    shown = _names_models(rows) or row.layout.direct
    facts += [] if shown else [f"{row.layout.level} {row.level:g}"]
    facts += [f"{problem.boundary} borders"] if problem.boundary else []
    facts += [f"cases {len(row.cases[0])}", f"seeds {len(row.cases)}", row.model.network.provider]
    return ", ".join(facts) + "."


def as_markdown(rows: Sequence[Row]) -> str:
    parts = []
    for table, group in groupby(rows, lambda row: row.request.table):
        members = list(group)
        lines = list((_by_noise if TABLES[table].direct else _by_method)(members))
        cells = [list(lines[0]), ["---"] * len(lines[0]), *(line.values() for line in lines)]
        grid = "\n".join(f"| {' | '.join(line)} |" for line in cells)
        parts += [f"## {TABLES[table].title}", f"With {_caption(members)}", grid]
    note = "Figures are means for one case. ± is the standard deviation of that mean over seeds."
    return "\n\n".join([*parts, note]) + "\n"
