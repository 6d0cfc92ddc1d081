"""`ered-onnx bench`."""

from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ered_onnx._bench.layout import METHODS, TABLES
from ered_onnx._cli import options
from ered_onnx._cli.messages import device_line, say
from ered_onnx._records.choices import BOUNDARIES, PRESETS
from ered_onnx.errors import InputError

if TYPE_CHECKING:
    from ered_onnx._bench.rows import Request, Row
    from ered_onnx._bench.scores import Model

_PATH = click.Path(path_type=Path, readable=False)
_COUNT = click.IntRange(1)
_folder = partial(click.option, metavar="FOLDER", type=_PATH)
_blurs = partial(click.option, metavar="FILE|SPEC", multiple=True)
_other = partial(click.option, metavar="MODEL[:PRESET]")


def _list(name: str, kind: click.ParamType, metavar: str, about: str) -> Callable[..., Any]:
    def parse(context: click.Context, option: click.Parameter, text: str | None) -> list[Any]:
        words = [] if text is None else text.split(",")
        return list(dict.fromkeys(kind.convert(word.strip(), option, context) for word in words))

    return click.option(name, metavar=metavar, callback=parse, help=about)


def _words(name: str, words: Collection[str], default: str) -> Callable[..., Any]:
    about = f"Among {', '.join(words)}.  [default: {default}]"
    return _list(name, click.Choice(list(words)), "NAME,...", about)


def _tables(chosen: dict[str, Any]) -> list[str]:
    missing = {name: [n for n in table.needs if not chosen[n]] for name, table in TABLES.items()}
    for table in chosen["tables"]:
        if missing[table]:
            raise InputError(f"the table {table} needs --{' and --'.join(missing[table])}")
    possible = [
        t for t in TABLES if not missing[t] and (chosen["compare"] or not TABLES[t].by_model)
    ]
    if not possible:
        raise InputError("give --images, a folder of clean images, or a speckle-free --scene")
    return chosen["tables"] or possible


def _models(chosen: dict[str, Any]) -> "dict[str, list[Model]]":
    from ered_onnx import Denoiser
    from ered_onnx._bench.scores import Model

    def other(text: str) -> Model:
        file, _, preset = text.rpartition(":")
        file, preset = (file, preset) if preset in PRESETS else (text, "")
        how = {name: chosen[name] for name in ("device", "precision", "threads")}
        return Model(Path(file).name, Denoiser(file, **how), preset or None)

    main = Model(
        Path(chosen["model"] or "").name, options.take_denoiser({**chosen}), chosen["preset"]
    )
    others = list(map(other, chosen["compare"]))
    for model in (main, *others):
        if model.name and (warning := model.network.info.warning):
            say(f"warning: do not trust {model.name}: {warning}", err=True)
    for_radar = other(chosen["sar_model"]) if chosen["sar_model"] else main
    return {
        name: [for_radar if table.radar else main, *(others if table.compares else ())]
        for name, table in TABLES.items()
    }


def _request(name: str, models: "list[Model]", chosen: dict[str, Any]) -> "Request":
    from ered_onnx._bench.cases import named_kernels, read_images, read_scene
    from ered_onnx._bench.rows import Request

    table, crop = TABLES[name], chosen["crop"]
    read = read_scene if table.radar else read_images
    tuning = None if table.direct else chosen["tune_scene" if table.radar else "tune"]
    plain = ("methods", "seeds", "every_pair", "boundary", "scale", "iterations")
    return Request(
        table=name,
        models=models,
        samples=read(chosen["scene" if table.radar else "pictures"], chosen["count"], crop),
        tuning=read(tuning, chosen["tune_count"], crop) if tuning else (),
        kernels=named_kernels(chosen[table.kernels]) if table.kernels else (),
        level=chosen[table.level],
        listed={k: v for k in ("lambda_", "sigma", "step") if (v := chosen[k.rstrip("_")])},
        **{option: chosen[option] for option in plain},
    )


def _work(planned: "list[Row]", output: Path) -> None:
    from ered_onnx._bench import sheets
    from ered_onnx._bench.rows import fill
    from ered_onnx._bench.scores import Scores
    from ered_onnx._files.disk.atomic import check_writable, write_bytes

    for name in ("cases.jsonl", "tables.md", "tables.csv", "grid.csv"):
        check_writable(output / name)
    scores, points = Scores(output / "cases.jsonl"), []

    def tell(row: "Row", prefix: str = "") -> "Row":
        found = sheets.record(row)
        values = f", λ {found['lambda']:.3g}, σ {found['sigma']:.3g}" if row.iterative else ""
        name = f"{found['table']}, {row.model.name}, {sheets.label(row)}"
        say(f"{prefix}{name}{values}: {sheets.psnr_cell(found)}", True)
        return row

    rows = [
        tell(fill(row, scores, lambda x: points.append(tell(x, "  tuning ")))) for row in planned
    ]
    markdown = sheets.as_markdown(rows)
    write_bytes(output / "tables.md", markdown.encode())
    write_bytes(output / "tables.csv", sheets.as_csv(rows, gains=True).encode())
    write_bytes(output / "grid.csv", sheets.as_csv(points, gains=False).encode())
    for line in (*markdown.splitlines(), "", f"cases run: {scores.measured}; all are in {output}"):
        say(line)


@click.command("bench", short_help="Make the paper's tables for a model.")
@_folder("-o", "--output", required=True)
@_folder("--images", "--pictures", "pictures", help="Clean images to score on.")
@click.option("--scene", metavar="FILE", type=_PATH, help="Speckle-free radar, cut into crops.")
@_blurs("--kernel", "--psf", "kernel", help="As for restore; a file gives all it has. Repeatable.")
@_blurs("--sr-kernel", help="The same for sr.  [default: bicubic]")
@_words("--tables", TABLES, "all that have their inputs")
@_words("--methods", METHODS, "the paper's")
@click.option("--count", type=_COUNT, help="Only this many images, or crops of the scene.")
@click.option("--crop", type=click.IntRange(16), help="Score squares of this side.")
@click.option(
    "--every-pair/--one-kernel",
    default=True,
    help="Each image with every kernel (the default), or image i with kernel i.",
)
@click.option("--seeds", type=click.IntRange(1, 1000), default=1, help="Draws of noise and of G.")
@click.option("--noise", type=float, help="In place of the paper's noise levels.")
@click.option("--looks", type=float, help="In place of the paper's 50.")
@click.option("--scale", type=click.IntRange(2, 8), default=2, show_default=True, help="Of sr.")
@click.option("--boundary", type=click.Choice(BOUNDARIES), default="periodic", show_default=True)
@click.option("--preset", type=click.Choice(PRESETS), help="The paper's values for --model.")
@click.option("--iterations", type=int, help="In place of the preset's or the default.")
@_folder("--tune", help="Search --lambda and --sigma on these images.")
@click.option("--tune-scene", metavar="FILE", type=_PATH, help="The same for despeckling.")
@click.option("--tune-count", type=_COUNT, help="Search on only this many images or crops.")
@_list("--lambda", click.FLOAT, "X,...", "The value to use, or the values to search.")
@_list("--sigma", click.FLOAT, "X,...", "The same for the denoiser's noise level.")
@_list("--step", click.FLOAT, "X,...", "The same for the step size.")
@options.model
@_other("--compare", multiple=True, help="Another model for denoisers and denoise. Repeatable.")
@_other("--sar-model", help="Despeckle with this, not --model.")
def command(output: Path, **chosen: Any) -> None:
    """Score the methods of the paper on clean images, in the layout of its five tables.

    The output folder gets tables.md, tables.csv, grid.csv and cases.jsonl. A run can be
    interrupted: finished cases are never run again.

    \b
      ered-onnx bench -o out --images clean --kernel line:15,30 --crop 72 --count 4
      ered-onnx bench -o out --images clean --tables sr --tune others --model mine.onnx
    """
    from ered_onnx._bench.rows import plan_rows

    tables, models = _tables(chosen), _models(chosen)
    planned = [row for t in tables for row in plan_rows(_request(t, models[t], chosen))]
    say(device_line(planned[0].model.denoiser), err=True)
    _work(planned, output)
