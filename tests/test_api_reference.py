"""docs/api.md names all that is public and nothing else, with today's signatures."""

import dataclasses
import doctest
import inspect
import re
from importlib import import_module
from pathlib import Path

import pytest

import ered_onnx
from ered_onnx import errors, likelihoods, transforms
from ered_onnx._records import choices

PAGE = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
SECTIONS = dict(re.findall(r"^### (\S+)\n(.*?)(?=^#|\Z)", PAGE, re.M | re.S))
ERRORS = {name for name in vars(errors) if name.endswith("Error")}
MODULES = {"ered_onnx.errors": ERRORS} | {
    m.__name__: {*m.__all__} for m in (likelihoods, transforms)
}
PROTOCOLS = ("Likelihood", "Operator", "Transform")
# Some attributes exist only on an instance.
ARGUMENTS = {"Denoiser": (None, "cpu"), "EquivariantDenoiser": (print, "flip")}


@pytest.fixture(scope="module")
def public():
    pytest.importorskip("torch")
    modules = (ered_onnx, import_module("ered_onnx.export"))
    return {n: getattr(module, n) for module in modules for n in module.__all__ if n not in ERRORS}


def signature(name, function):
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def listed(section):
    """What the first column of its table names."""
    cells = re.findall(r"^\| (`.*?) \|", SECTIONS[section], re.M)
    return {entry for cell in cells for entry in re.findall(r"`(.*?)`", cell)}


def members(kind):
    """Those that it does not inherit. A method comes with its signature."""
    names = {*vars(kind), *inspect.get_annotations(kind)}
    if kind.__name__ in ARGUMENTS:
        names |= {*vars(kind(*ARGUMENTS[kind.__name__]))}
    found = {n: getattr(kind, n, None) for n in names if n[0] != "_" or n == "__call__"}
    return {signature(n, x) if inspect.isroutine(x) else n for n, x in found.items()}


def test_each_public_name_has_a_section(public):
    assert SECTIONS.keys() == public.keys() | MODULES.keys()
    assert ERRORS.issubset(ered_onnx.__all__)


def test_signatures_and_members_are_those_of_the_code(public):
    for name, thing in public.items():
        if inspect.isfunction(thing) or name in ARGUMENTS:
            assert f"```text\n{signature(name, thing)}\n```" in SECTIONS[name]
        if inspect.isclass(thing):
            assert listed(name) == members(thing), name
            assert name in (*ARGUMENTS, *PROTOCOLS) or dataclasses.is_dataclass(thing)


def test_public_functions_describe_their_parameters_and_their_examples_run(
    public, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    runner, faults = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS), []
    for name, thing in (public | {n: getattr(likelihoods, n) for n in likelihoods.__all__}).items():
        text = inspect.getdoc(thing) or ""
        if inspect.isfunction(thing):
            section = text.partition("Parameters\n----------")[2]
            described = set(re.findall(r"\w+", " ".join(re.findall(r"^\S[^:\n]*", section, re.M))))
            faults += [(name, p) for p in inspect.signature(thing).parameters if p not in described]
            faults += [(name, "has no example")] * (">>>" not in text)
        examples = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
        faults += [(name, "fails")] * runner.run(examples).failed
    assert not faults


@pytest.mark.parametrize("module", MODULES)
def test_a_modules_table_is_whole(module):
    entries = {entry.partition("(")[0]: entry for entry in listed(module)}
    assert entries.keys() == MODULES[module]
    for name, entry in entries.items():
        assert entry == name or entry == signature(name, getattr(import_module(module), name))


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("method", choices.METHODS),
        ("noise_model", choices.NOISE_MODELS),
        ("hot_pixels", choices.HOT_PIXELS),
        ("boundary", choices.BOUNDARIES),
        ("sar", choices.UNITS),
        ("quality", choices.QUALITIES),
        ("preset", choices.PRESETS),
        ("tone_curve", choices.TONE_CURVES),
    ],
)
def test_a_settings_words_are_those_that_it_takes(setting, words):
    [row] = re.findall(rf"^\| `{setting}` \|.*", SECTIONS["Settings"], re.M)
    assert set(re.findall(r'`"(.*?)"`', row)) == set(words)
