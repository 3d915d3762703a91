"""The interface of whichever MultiAtlasSegLib is imported, as plain values: one entry an item, under its name."""

import argparse
import ast
import inspect
from dataclasses import fields
from pathlib import Path

import MultiAtlasSegLib
from MultiAtlasSegLib.cli.main import build_parser

REQUIRED = "required"


def commands(parser=None, name="multiatlasseg"):
    """Describe each command's arguments. Positional ones go by their place, since no caller spells their names."""
    parser = parser or build_parser()
    found, arguments = {}, {}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for word, command in action.choices.items():
                found |= commands(command, f"{name} {word}")
        elif action.help != argparse.SUPPRESS:
            place = 1 + sum(key.isdecimal() for key in arguments)
            arguments |= dict.fromkeys(action.option_strings or [str(place)], _argument(action))
    return {name: arguments, **found}


def _argument(action):
    counts = {None: (1, 1), "?": (0, 1), "*": (0, None), "+": (1, None)}
    return {
        "required": action.required,
        "count": counts.get(action.nargs, (action.nargs, action.nargs)),
        "repeats": isinstance(action, argparse._AppendAction),
        "type": action.type.__name__ if action.type in (int, float) else "text",
        "default": None if action.default == argparse.SUPPRESS else action.default,
        "choices": action.choices and list(action.choices),
    }


def python_api(library, result):
    """Describe the exported names, and the members of the values that they return."""
    from MultiAtlasSegLib import Progress, Settings, compare

    events = []
    Progress(events.append).note("A note.")
    exported = {name: getattr(MultiAtlasSegLib, name) for name in MultiAtlasSegLib.__all__}
    found = {}
    for name, value in exported.items():
        if inspect.isclass(value) and issubclass(value, BaseException):
            found[name] = {"bases": [base.__name__ for base in value.__mro__]}
        else:
            found[name] = {} if name in ("Result", "Settings") else member(value)  # those two are built of internals
    for value in (library, result, Settings(), Progress()):
        found |= members(type(value).__name__, value)
    for name, row in {
        "structure": result.structures[0],
        "finding": result.findings[0],
        "score": compare(result, result)[0],
        "event": events[0],
    }.items():
        found |= members(name, row, [field.name for field in fields(row)])
    for name, image in {"scan": result.scan, "labels": result.labels}.items():
        found |= members(name, image, ["voxels", "grid", "with_voxels"])
    found |= members("grid", result.labels.grid, ["index2world"])
    return found | members("label", next(iter(library.table)), ["id", "name", "rgb"])


def slicer_api(logic, segmentation):
    """Describe the module's logic. Its `**options` are the keywords of the functions in `tasks`."""
    from MultiAtlasSegSlicer import job, tasks

    return {
        **members("logic", logic, [name for name in vars(type(logic)) if not name.startswith("_")]),
        "logic.segment's options": member(tasks.start_segment),
        "logic.add_atlas's options": member(tasks.start_add_atlas),
        **members("job", job.Job, ["wait", "cancel", "listen", "then"]),
        **members("result", logic.result(segmentation), ["scan", "table", "confidence", "images", "record", "report"]),
    }


def members(owner, value, names=None):
    """Describe the members with these names, or else all public ones."""
    names = names or [name for name in dir(value) if not name.startswith("_")]
    return {f"{owner}.{name}": member(getattr(value, name)) for name in names if hasattr(value, name)}


def member(value):
    if not (inspect.isroutine(value) or inspect.isclass(value)):
        return {}
    parameters = enumerate(inspect.signature(value).parameters.values())
    return {"parameters": {each.name: _parameter(place, each) for place, each in parameters}}


def _parameter(place, parameter):
    gathers = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    return {
        "place": place if parameter.kind <= parameter.VAR_POSITIONAL else None,
        "default": "()" if gathers else REQUIRED if parameter.default is parameter.empty else repr(parameter.default),
    }


def source_nodes():
    """Yield the syntax nodes of the whole library."""
    for path in sorted(Path(MultiAtlasSegLib.__file__).parent.rglob("*.py")):
        yield from ast.walk(ast.parse(path.read_bytes()))


def source_strings():
    return {node.value for node in source_nodes() if isinstance(node, ast.Constant) and isinstance(node.value, str)}
