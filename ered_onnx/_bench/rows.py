"""From a request to the rows of the tables."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Any

from ered_onnx._bench import grid
from ered_onnx._bench.cases import Case, Sample, digest, make_cases
from ered_onnx._bench.layout import METHODS, TABLES, Table
from ered_onnx._bench.scores import Model, Score, Scores, baseline
from ered_onnx._physics.kernels import bicubic
from ered_onnx._records.settings import Settings
from ered_onnx._tasks import task_named
from ered_onnx._tasks.presets import with_numbers
from ered_onnx._types import Array
from ered_onnx.errors import InputError

BASELINE = "observed"


@dataclass(frozen=True, kw_only=True)
class Material:
    """What one table is made of."""

    models: Sequence[Model]
    samples: Sequence[Sample]
    #: For the grid search. Without any there is no search.
    tuning: Sequence[Sample]
    kernels: Sequence[Array]
    #: The noise or the looks, in place of the paper's.
    level: float | None


@dataclass(frozen=True, kw_only=True)
class Protocol:
    """What all tables share."""

    methods: Sequence[str]
    seeds: int
    every_pair: bool
    boundary: str
    scale: int
    iterations: int | None
    #: The values given for "lambda_", "sigma" and "step".
    listed: Mapping[str, Sequence[float]]


@dataclass(frozen=True, kw_only=True, eq=False)
class Row:
    table: str
    model: Model
    level: float
    method: str
    #: For each seed.
    cases: Sequence[Sequence[Case]]
    tuning: Sequence[Case] = ()
    #: For each case of one seed, as it was run.
    settings: Sequence[Settings] = ()
    scores: Sequence[Sequence[Score]] = ()

    @property
    def layout(self) -> Table:
        return TABLES[self.table]

    @property
    def iterative(self) -> bool:
        return not self.layout.direct and self.method not in (BASELINE, "fast")

    @property
    def diverged(self) -> int:
        return sum(score.diverged for scores in self.scores for score in scores)

    def by_seed(self, measure: str) -> list[float]:
        return [fmean(getattr(score, measure) for score in scores) for scores in self.scores]


def _problems(table: Table, level: float, material: Material, protocol: Protocol) -> list[Settings]:
    """Nothing is left to estimate: of all that the simulation knows, a task gets what it takes."""
    known: dict[str, Any] = {table.level: level, "white": 1, "correlation": 0, "sar": "amplitude"}
    known |= {"scale": protocol.scale, "boundary": protocol.boundary}
    given = {name: value for name, value in known.items() if table.takes(name)}
    kernels: Sequence[Array | None] = (
        (material.kernels or [bicubic(protocol.scale)]) if table.kernels else [None]
    )
    return [Settings(task=table.task, kernel=kernel, **given) for kernel in kernels]


def _settings(row: Row, case: Case, protocol: Protocol, values: grid.Values) -> Settings:
    """With every number filled in, so that other defaults make another case."""
    _, method, transform = METHODS[row.method]
    settings = replace(
        case.problem, transform=transform, method=method if row.iterative else "fast"
    )
    if not row.iterative:
        return settings
    settings = replace(settings, preset=row.model.preset, iterations=protocol.iterations)
    values = dict(values)
    if method == "annealed-snore":
        # The end of the annealing moves with its start.
        usual = vars(with_numbers(settings, 1))
        for name, final in (("sigma", "final_sigma"), ("lambda_", "final_lambda")):
            if name in values:
                values[final] = float(f"{values[name] * usual[final] / usual[name]:.3g}")
    return with_numbers(replace(settings, **values), 1)  # type: ignore[arg-type]


def plan_rows(table: str, material: Material, protocol: Protocol) -> Iterator[Row]:
    """Rows without scores. Whatever would stop the long work is refused here."""
    layout = TABLES[table]
    usual = layout.methods
    methods = [m for m in protocol.methods or usual if not layout.direct or m in usual]
    if not methods:
        raise InputError(f"the table {table} takes the methods {', '.join(usual)}")
    scored = {digest(sample.values) for sample in material.samples}
    if twin := next((s for s in material.tuning if digest(s.values) in scored), None):
        raise InputError(f"{twin.name} is both tuned on and scored: tune on other images")
    for model in material.models:
        own = layout.preset_levels.get(str(model.preset), layout.levels)
        for level in own if material.level is None else (material.level,):
            problems = _problems(layout, level, material, protocol)
            cases = [
                list(make_cases(material.samples, problems, protocol.every_pair, seed))
                for seed in range(protocol.seeds)
            ]
            first = Row(table=table, model=model, level=level, method=BASELINE, cases=cases)
            yield first
            tuning = list(make_cases(material.tuning, problems, protocol.every_pair, 0))
            for method in methods:
                row = replace(first, method=method, tuning=tuning)
                settings = _settings(row, cases[0][0], protocol, {})
                task_named(settings.task).prior(model.denoiser, settings)
                for name, values in protocol.listed.items():
                    if len(values) > 1 and row.iterative and not tuning:
                        needed = "--tune-scene" if layout.radar else "--tune"
                        raise InputError(f"several values of --{name.rstrip('_')} need {needed}")
                    for value in values:
                        _settings(row, cases[0][0], protocol, {name: value})
                yield row


def _scored(
    row: Row,
    cases: Sequence[Sequence[Case]],
    protocol: Protocol,
    values: grid.Values,
    score: Scores,
) -> Row:
    settings = [[_settings(row, case, protocol, values) for case in each] for each in cases]
    scores = [
        [score(row.model, *pair) for pair in zip(*each, strict=True)]
        for each in zip(cases, settings, strict=True)
    ]
    return replace(row, cases=cases, settings=settings[0], scores=scores)


def fill(row: Row, protocol: Protocol, score: Scores, tried: Callable[[Row], None]) -> Row:
    """The row with its scores. `tried` is given each point of its grid search."""
    if row.method == BASELINE:
        return replace(row, scores=[[baseline(case) for case in each] for each in row.cases])

    def quality(values: grid.Values) -> float:
        point = _scored(row, [row.tuning], protocol, values, score)
        tried(point)
        return -math.inf if point.diverged else point.by_seed("psnr")[0]

    values = {name: listed[0] for name, listed in protocol.listed.items()}
    if row.tuning and row.iterative:
        usual = vars(_settings(row, row.tuning[0], protocol, {}))
        values = grid.search(quality, protocol.listed, {k: usual[k] for k in ("lambda_", "sigma")})
    return _scored(row, row.cases, protocol, values, score)
