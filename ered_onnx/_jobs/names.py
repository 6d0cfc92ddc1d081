"""The keys under which a file's records are returned."""

from collections.abc import Sequence

from ered_onnx._records.results import Run


def by_name(names: list[str], runs: Sequence[Run]) -> dict[str, Run]:
    """Key runs by page name: "" for a single page, and numbered where a name repeats."""
    distinct = (
        "" if len(names) == 1 else name if names.count(name) == 1 else f"{name} ({number})"
        for number, name in enumerate(names, 1)
    )
    return dict(zip(distinct, runs, strict=True))
