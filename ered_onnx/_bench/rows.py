"""The rows of a table: planning them, searching their parameters, and scoring them."""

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
from ered_onnx._tasks.presets import with_numbers
from ered_onnx._types import Array
from ered_onnx.errors import InputError

BASELINE = "observed"


@dataclass(frozen=True, kw_only=True)
class Request:
    """What the user asked of one table. The fields without a comment are `bench`'s options."""

    table: str
    models: Sequence[Model]
    #: The images to score on, and those for the grid search. Without any there is no search.
    samples: Sequence[Sample]
    tuning: Sequence[Sample]
    kernels: Sequence[Array]
    #: The noise or the looks, in place of the paper's.
    level: float | None
    #: The values given for "lambda_", "sigma" and "step".
    listed: Mapping[str, Sequence[float]]
    methods: Sequence[str]
    seeds: int
    every_pair: bool
    boundary: str
    scale: int
    iterations: int | None

    def cases(self, samples: Sequence[Sample], level: float, seed: int) -> list[Case]:
        """Make the table's problems, in which each task is told all that it would estimate."""
        table = TABLES[self.table]
        known: dict[str, Any] = {table.level: level, "white": 1, "correlation": 0}
        known |= {"sar": "amplitude", "scale": self.scale, "boundary": self.boundary}
        given = {name: value for name, value in known.items() if table.takes(name)}
        kernels: Any = (self.kernels or [bicubic(self.scale)]) if table.kernels else [None]
        problems = [Settings(task=table.task, kernel=kernel, **given) for kernel in kernels]
        return list(make_cases(samples, problems, self.every_pair, seed))


@dataclass(frozen=True, eq=False)
class Row:
    """One method with one model at one noise level. `cases` and `scores` have a list a seed."""

    request: Request
    model: Model
    level: float
    method: str
    cases: Sequence[Sequence[Case]]
    #: The λ, σ and δ that replace the method's defaults.
    values: grid.Values | None = None
    scores: Sequence[Sequence[Score]] = ()

    @property
    def layout(self) -> Table:
        return TABLES[self.request.table]

    @property
    def iterative(self) -> bool:
        return not self.layout.direct and self.method not in (BASELINE, "fast")

    @property
    def diverged(self) -> int:
        return sum(score.diverged for scores in self.scores for score in scores)

    def by_seed(self, measure: str) -> list[float]:
        return [fmean(getattr(score, measure) for score in scores) for scores in self.scores]

    def settings(self, case: Case) -> Settings:
        """The case's settings, with every default filled in, so that a change of one shows."""
        _, method, transform = METHODS[self.method]
        settings = replace(case.problem, transform=transform, method=method)
        if not self.iterative:
            return replace(settings, method="fast")
        settings = replace(settings, preset=self.model.preset, iterations=self.request.iterations)
        values: dict[str, Any] = dict(self.values or {})
        if method == "annealed-snore":  # the end of the annealing moves with its start
            usual = vars(with_numbers(settings, 1))
            for name, final in (("sigma", "final_sigma"), ("lambda_", "final_lambda")):
                if name in values:
                    values[final] = float(f"{values[name] * usual[final] / usual[name]:.3g}")
        return with_numbers(replace(settings, **values), 1)

    def scored(self, score: Scores) -> "Row":
        def one(case: Case) -> Score:
            if self.method == BASELINE:
                return baseline(case)
            return score(self.model, case, self.settings(case))

        return replace(self, scores=[list(map(one, cases)) for cases in self.cases])


def plan_rows(request: Request) -> Iterator[Row]:
    """List the table's rows, without scores, and refuse whatever would stop the long work."""
    layout = TABLES[request.table]
    usual = layout.methods
    methods = [m for m in request.methods or usual if not layout.direct or m in usual]
    if not methods:
        raise InputError(f"the table {request.table} takes the methods {', '.join(usual)}")
    scored = {digest(sample.values) for sample in request.samples}
    if twin := next((s for s in request.tuning if digest(s.values) in scored), None):
        raise InputError(f"{twin.name} is both tuned on and scored: tune on other images")
    for model in request.models:
        own = layout.preset_levels.get(str(model.preset), layout.levels)
        for level in own if request.level is None else (request.level,):
            cases = [request.cases(request.samples, level, seed) for seed in range(request.seeds)]
            request.cases(request.tuning, level, 0)  # refuses a kernel that is too large for them
            rows = [Row(request, model, level, method, cases) for method in methods]
            rows = [replace(x, model=model.for_settings(x.settings(cases[0][0]))) for x in rows]
            yield replace(rows[0], method=BASELINE)
            for row in rows:
                for name, values in request.listed.items():
                    if len(values) > 1 and row.iterative and not request.tuning:
                        needed = "--tune-scene" if layout.radar else "--tune"
                        raise InputError(f"several values of --{name.rstrip('_')} need {needed}")
                    for value in values:
                        replace(row, values={name: value}).settings(cases[0][0])
                yield row


def fill(row: Row, score: Scores, tried: Callable[[Row], None]) -> Row:
    """The row with its best values and its scores. `tried` sees each point of the search."""
    listed, tuning = row.request.listed, row.request.cases(row.request.tuning, row.level, 0)

    def quality(values: grid.Values) -> float:
        tried(point := replace(row, cases=[tuning], values=values).scored(score))
        return -math.inf if point.diverged else point.by_seed("psnr")[0]

    values = {name: given[0] for name, given in listed.items()}
    if tuning and row.iterative:
        usual = vars(row.settings(tuning[0]))
        values = grid.search(quality, listed, {k: usual[k] for k in ("lambda_", "sigma")})
    return replace(row, values=values).scored(score)
