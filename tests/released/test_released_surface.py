"""Today's signatures, fields and options hold those of each release. They may hold more."""

import pytest
import surface
from released_files import RELEASES, stored


def breaks(old, new):
    """Why a call that suited the parameters `old` might not suit `new`."""
    places = {name: place for place, (name, *_) in enumerate(new)}
    for place, (name, kind, *default) in enumerate(old):
        if kind.startswith("VAR_"):
            yield from [] if any(p[1] == kind for p in new) else [f"{name} is gone"]
            continue
        if name not in places:
            yield f"{name} is gone"
            continue
        _, new_kind, *new_default = new[places[name]]
        if new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"{name} is now {new_kind}"
        if kind != "KEYWORD_ONLY" and places[name] != place:
            yield f"{name} has moved"
        # None leaves the choice to the library, and the program checks what it chooses.
        if default and new_default not in (default, ["None"]):
            yield f"{name} has another default"
    for name, kind, *default in new:
        if not default and not kind.startswith("VAR_") and all(name != p[0] for p in old):
            yield f"{name} is new and must be given"


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        (lambda a, b=1, c=2, *, d=3: 0, []),
        (lambda a: 0, ["b is gone"]),
        (lambda a, c=2, b=1: 0, ["b has moved"]),
        (lambda a, *, b=1: 0, ["b is now KEYWORD_ONLY"]),
        (lambda a, b=2: 0, ["b has another default"]),
        (lambda a, b=1, *, c: 0, ["c is new and must be given"]),
    ],
)
def test_the_comparison_tells_additions_from_breaks(new, expected):
    assert list(breaks(surface.parameters(lambda a, b=1: 0), surface.parameters(new))) == expected


@pytest.mark.parametrize("release", RELEASES)
def test_the_library_has_all_that_it_had(release):
    then, today, faults = stored("library.json", release), surface.library(), []
    assert then.keys() <= today.keys()
    for name, old in then.items():
        new = today[name]
        faults += [f"{name}: {why}" for why in breaks(old["parameters"], new["parameters"])]
        if "fields" not in old:
            continue
        for part in ("bases", "fields"):
            faults += [f"{name} lost {lost}" for lost in {*old[part]} - {*new[part]}]
        members = {*new["attributes"], *new["fields"], *new["methods"]}
        faults += [f"{name} lost {lost}" for lost in {*old["attributes"]} - members]
        faults += [f"{name} now demands {each}" for each in {*new["abstract"]} - {*old["abstract"]}]
        for method, parameters in old["methods"].items():
            found = breaks(parameters, new["methods"].get(method, []))
            faults += [f"{name}.{method}: {why}" for why in found]
    assert not faults


@pytest.mark.parametrize("release", RELEASES)
def test_the_commands_have_all_that_they_had(release):
    then, today = stored("commands.json", release), surface.commands()
    assert then.keys() <= today.keys()
    had = {name.split()[0] for name in then}
    for name, new in today.items():
        old = then.get(name)
        if old is None:
            assert not (new["required"] and name.split()[0] in had), name
            continue
        assert new["required"] <= old["required"] and new["many"] >= old["many"], name
        assert new["flag"] == old["flag"], name
        assert not new["choices"] or (old["choices"] and {*old["choices"]} <= {*new["choices"]}), (
            name
        )
        assert old["default"] is None or new["default"] in (old["default"], None), name


@pytest.mark.parametrize("release", RELEASES[2:])  # the first with a service
def test_the_service_has_all_that_it_had(release):
    then, today = stored("routes.json", release), surface.service()
    assert then.keys() <= today.keys()
    for name, old in then.items():
        new = today[name]
        assert {*old["names"]} <= {*new["names"]}, name
        assert old["parameters"].keys() <= new["parameters"].keys(), name
        for parameter, (required, words) in new["parameters"].items():
            was_required, had_words = old["parameters"].get(parameter, (False, words))
            assert required <= was_required, (name, parameter)
            assert not words or (had_words and {*had_words} <= {*words}), (name, parameter)
