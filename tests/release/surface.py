"""List what programs can be written against: python -m tests.release.surface"""

import inspect
import pkgutil
import tempfile
from pathlib import Path

import click
import msgspec

import bagit_hooks
import icat_plugin
import tasks
from bagit_hooks.stores.settings import Store
from icat_admin.cli import icat
from icat_admin.settings import SECTION_TYPES
from icat_admin.web.app import create_app
from icat_plugin.base.home import Home


def python_names():
    for package in (icat_plugin, bagit_hooks, tasks):
        for name in package.__all__:
            yield from _described(f"{package.__name__}.{name}", getattr(package, name))


def _described(name, thing):
    if not inspect.isclass(thing):
        signature = inspect.signature(thing)
        bare = [one.replace(annotation=one.empty) for one in signature.parameters.values()]
        yield f"{name}{inspect.Signature(bare)}"
        return
    bases = ", ".join(base.__name__ for base in thing.__bases__ if base is not object)
    yield f"{name}, a kind of {bases}" if bases else name
    for member in sorted(vars(thing)):
        if not member.startswith("_") and callable(getattr(thing, member)):
            yield from _described(f"{name}.{member}", getattr(thing, member))


def commands(command=icat, name="icat"):
    """Each as (its words, the command)."""
    yield name, command
    if isinstance(command, click.Group):
        context = click.Context(command)
        for word in command.list_commands(context):
            yield from commands(command.get_command(context, word), f"{name} {word}")


def parameters(command):
    return [one for one in command.params if not getattr(one, "hidden", False)]


def command_lines():
    for name, command in commands():
        words = [_usage(parameter) for parameter in parameters(command)]
        yield " ".join([name, *(w for w in words if not w.startswith(("-", "[-")))])
        yield from (f"{name} {word}" for word in words if word.startswith(("-", "[-")))


def _usage(parameter):
    choices = "|".join(getattr(parameter.type, "choices", ()))
    if isinstance(parameter, click.Argument):
        word = parameter.name.upper() + "..." * (parameter.nargs < 0)
    else:
        word = "/".join(parameter.opts) + ("" if parameter.is_flag else f" {choices or 'VALUE'}")
    return word if parameter.required else f"[{word}]"


def routes():
    with tempfile.TemporaryDirectory() as folder:
        for route in create_app(Home(Path(folder))).routes:
            yield from (f"{method} {route.path}" for method in sorted(route.methods - {"HEAD"}))


def sections():
    kinds = {name: pkgutil.resolve_name(kind) for name, kind in SECTION_TYPES.items()}
    return kinds | {"stores": Store}


def settings():
    for section, kind in sections().items():
        yield from (f"{section}.{field.name}" for field in msgspec.structs.fields(kind))


def surface():
    parts = {"python": python_names, "command": command_lines, "route": routes, "setting": settings}
    return [f"{kind} {line}" for kind, lines in parts.items() for line in sorted(lines())]


if __name__ == "__main__":
    print(*surface(), sep="\n")
