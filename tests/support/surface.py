"""Lists what a user's program can call. Earlier releases run this file too, so it imports no test code."""

import dataclasses
import inspect

import typer.main

import subspan
from subspan.sklearn import TransferImputer
from subspan_cli.main import build_app


def public_surface():
    """Return a line of text for each public name, argument, field, command and flag."""
    public = {f"subspan.{name}": getattr(subspan, name) for name in subspan.__all__}
    public["TransferImputer"] = TransferImputer
    for name in ("Client", "Completion"):
        methods = inspect.getmembers(getattr(subspan, name), inspect.isfunction)
        public |= {f"{name}.{method}": function for method, function in methods if not method.startswith("_")}
    arguments = [f"{name}({argument})" for name, item in public.items() for argument in _arguments(item)]
    return [*public, *arguments, *_commands("subspan", typer.main.get_command(build_app()))]


def _arguments(item):
    # Users receive a Completion and never construct one, and exceptions have no signature.
    if item is subspan.Completion or (inspect.isclass(item) and issubclass(item, Exception)):
        return []
    if dataclasses.is_dataclass(item):
        return [field.name for field in dataclasses.fields(item) if not field.name.startswith("_")]
    return list(getattr(item, "model_fields", None) or inspect.signature(item).parameters)


def _commands(path, command):
    yield path
    for parameter in command.params:
        yield from (f"{path} {flag}" for flag in parameter.opts + parameter.secondary_opts if flag[0] == "-")
    for name, subcommand in getattr(command, "commands", {}).items():
        yield from _commands(f"{path} {name}", subcommand)
