"""Prints, as JSON, what the nearload that it imports offers to its users. It runs on every release.

`offers` holds facts that must stay true, and `demands` what a user must supply. `sources` are the files that it loaded.
"""

import inspect
import json
import sys
from unittest import mock

import typer

import nearload
from nearload.cli import main
from nearload.deploy.inventory import Inventory
from node.config import Config

PACKAGES = ("coordinator", "gossip", "node", "nearload")
offers = {"commands": set(), "config": set(), "exports": set()}
demands = {kind: set() for kind in offers}


def note_command(command, path):
    offers["commands"].add(path)
    arguments = [parameter for parameter in command.params if parameter.param_type_name == "argument"]
    for parameter in command.params:
        is_argument = parameter in arguments
        names = [f"#{arguments.index(parameter)}"] if is_argument else parameter.opts + parameter.secondary_opts
        traits = ["", " alone" if getattr(parameter, "is_flag", False) else " with a value"]
        traits += [" repeated"] * (parameter.multiple or parameter.nargs == -1)
        kind = getattr(parameter, "type_descriptor", None) or parameter.type  # Typer's versions differ
        traits += [f" = {getattr(choice, 'value', choice)}" for choice in getattr(kind, "choices", None) or ()]
        offers["commands"].update(f"{path} {name}{trait}" for name in names for trait in traits)
        if parameter.required:
            demands["commands"].add((path, names[0]))
    for name, inner in getattr(command, "commands", {}).items():
        note_command(inner, f"{path} {name}")


def note_config(schema, definitions, path):
    offers["config"].add(path)
    offers["config"].update(f"{path} = {choice}" for choice in schema.get("enum", ()))
    demands["config"].update((path, key) for key in schema.get("required", ()))
    for key, inner in schema.get("properties", {}).items():
        note_config(inner, definitions, f"{path}.{key}")
    referred = definitions.get(schema.get("$ref", "").rpartition("/")[2])
    for inner in (referred, schema.get("items"), schema.get("additionalProperties"), *schema.get("anyOf", ())):
        if isinstance(inner, dict):
            note_config(inner, definitions, path)


def note_export(value, path):
    offers["exports"].add(path)
    if inspect.isclass(value):
        for name in {*dir(value), *inspect.get_annotations(value)}:
            if not name.startswith("_"):
                member = getattr(value, name, None)
                note_export(member if inspect.isroutine(member) else None, f"{path}.{name}")
    try:
        parameters = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):  # a constant, a property, or something built in
        return
    for place, parameter in enumerate(parameters):
        if parameter.kind <= parameter.POSITIONAL_OR_KEYWORD:
            offers["exports"].add(f"{path}(#{place} is {parameter.name})")
        if parameter.kind != parameter.POSITIONAL_ONLY:
            offers["exports"].add(f"{path}({parameter.name}=)")
        if parameter.default is parameter.empty and "*" not in str(parameter).partition(":")[0]:
            demands["exports"].add((path, parameter.name))


def describe():
    with mock.patch.object(typer.Typer, "__call__", autospec=True) as run:
        main()
    note_command(typer.main.get_command(run.call_args.args[0]), "nearload")
    for model in (Config, Inventory):
        schema = model.model_json_schema()
        note_config(schema, schema["$defs"], model.__name__.lower())
    for name in nearload.__all__:
        note_export(getattr(nearload, name), name)
    sources = [module.__file__ for name, module in sys.modules.items() if name.partition(".")[0] in PACKAGES]
    return {"offers": offers, "demands": demands, "sources": sources}


if __name__ == "__main__":
    print(json.dumps(describe(), default=sorted))
