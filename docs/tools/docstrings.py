"""Tell mkdocstrings what it cannot see by reading the source."""

import importlib
import inspect
import re

import griffe

from jaxnear._sets.norms import Loss

EXAMPLE = re.compile(r"^>>> .*(?:\n.+)*", re.M)  # a doctest runs to the next blank line


class PublicFace(griffe.Extension):
    def on_instance(self, *, obj, **_):
        """Show doctests as code, where Markdown would take them for quotations."""
        if obj.docstring:
            obj.docstring.value = EXAMPLE.sub(lambda match: f"```pycon\n{match[0]}\n```", obj.docstring.value)

    def on_package(self, *, pkg, **_):
        """Give each set and function its signature. It becomes a dataclass only at run time."""
        module = importlib.import_module(pkg.name)
        for name in module.__all__:
            item = getattr(module, name)
            if isinstance(item, type) and issubclass(item, module.Constraint | Loss):
                described = pkg[name].final_target
                parameters = map(_parameter, inspect.signature(item).parameters.values())
                init = griffe.Function("__init__", parameters=griffe.Parameters(_SELF, *parameters))
                described.members.clear()  # their methods serve the solvers
                described.set_member("__init__", init)


_SELF = griffe.Parameter("self", kind=griffe.ParameterKind.positional_or_keyword)


def _parameter(parameter):
    default = None if parameter.default is parameter.empty else repr(parameter.default)
    kind = griffe.ParameterKind[parameter.kind.name.lower()]
    return griffe.Parameter(parameter.name, kind=kind, default=default)
