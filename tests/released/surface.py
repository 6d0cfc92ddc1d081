"""The public surface of whichever ered_onnx is imported, as plain data."""

import dataclasses
import inspect
from importlib import import_module

import click

MODULES = ("", ".errors", ".export", ".likelihoods", ".operators", ".transforms")


def parameters(function):
    """Name, kind and default of each. One that must be given has no default."""
    return [
        [p.name, p.kind.name, *([] if p.default is p.empty else [repr(p.default)])]
        for p in inspect.signature(function).parameters.values()
    ]


def _class(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("ered_onnx")]
    names = {name for base in ours for name in vars(base)}
    names = {n for n in names if not n.startswith("_") or n in ("__call__", "__array__")}
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    methods = sorted(name for name in names if inspect.isroutine(getattr(kind, name)))
    return {
        "parameters": [] if issubclass(kind, Exception) else parameters(kind),
        "bases": [base.__name__ for base in kind.__mro__[1:] if base.__name__ != "ABC"],
        "fields": fields,
        "attributes": sorted(names - {*methods, *fields}),
        "methods": {name: parameters(getattr(kind, name)) for name in methods},
        "abstract": sorted(getattr(kind, "__abstractmethods__", ())),
    }


def library():
    found = {}
    for module in (import_module(f"ered_onnx{name}") for name in MODULES):
        for name in getattr(module, "__all__", [n for n in vars(module) if n.endswith("Error")]):
            thing = getattr(module, name)
            described = _class(thing) if inspect.isclass(thing) else {}
            found[f"{module.__name__}.{name}"] = described or {"parameters": parameters(thing)}
    return found


def commands():
    from ered_onnx._cli import cli

    context, found = click.Context(cli), {}
    for name in cli.list_commands(context):
        arguments = 0
        for parameter in cli.get_command(context, name).params:
            spellings = [*parameter.opts, *parameter.secondary_opts]
            if isinstance(parameter, click.Argument):
                arguments += 1
                spellings = [f"argument-{arguments}"]
            default = parameter.default
            for spelling in spellings:
                found[f"{name} {spelling}"] = {
                    "required": parameter.required,
                    "flag": getattr(parameter, "is_flag", False),
                    "many": parameter.multiple or parameter.nargs != 1,
                    "choices": list(getattr(parameter.type, "choices", ())),
                    "default": default if isinstance(default, str | int | float) else None,
                }
    return found


def routes(openapi):
    """The service's operations and the shapes of its answers, from its OpenAPI document."""
    found = {}
    for path, operations in openapi["paths"].items():
        for method, operation in operations.items():
            bodies = operation.get("requestBody", {}).get("content", {})
            parts = bodies.get("multipart/form-data", {}).get("schema", {}).get("properties", {})
            found[f"{method.upper()} {path}"] = {
                "parameters": {
                    p["name"]: [p.get("required", False), p["schema"].get("enum", [])]
                    for p in operation.get("parameters", [])
                },
                "names": [*bodies, *parts, *operation["responses"]],
            }
    for name, schema in openapi["components"]["schemas"].items():
        found[name] = {"parameters": {}, "names": list(schema.get("properties", {}))}
    return found


def service():
    """The `routes` of the application that `ered-onnx serve` runs. Nothing is started."""
    from types import SimpleNamespace

    from ered_onnx._cli.restore import command
    from ered_onnx._serve.app import create_app

    idle = SimpleNamespace(metrics=None, token=None)
    return routes(create_app(idle, idle, idle, command.params).openapi())
