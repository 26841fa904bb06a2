"""Checks of jaxtyping's shapes at run time, for every function of the package that is imported after `install`.

jaxtyping's own import hook checks classes as well, and compiles two stubs each time that a nested function is defined.
This one checks only the shapes and kinds of arrays, so NumPy's arrays may stand for JAX's, and tracing stays quick.
"""

import ast
import inspect
import sys
from collections.abc import Sequence
from functools import cache, wraps
from importlib.machinery import PathFinder, SourceFileLoader
from types import UnionType
from typing import Any, Union, get_args, get_origin

from jaxtyping import AbstractArray, jaxtyped


def is_array(hint):
    return get_origin(hint) is None and isinstance(hint, type) and issubclass(hint, AbstractArray)


def has_shapes(hint):
    return is_array(hint) or any(map(has_shapes, get_args(hint)))


@cache
def of_any_library(hint):
    return hint.dtype[Any, hint.dim_str]


def fits(value, hint):
    """Plain numbers, None and whatever else has no shape pass."""
    origin, parts = get_origin(hint), get_args(hint)
    if is_array(hint):
        return not (hasattr(value, "shape") and hasattr(value, "dtype")) or isinstance(value, of_any_library(hint))
    if origin in (Union, UnionType):
        parts = [part for part in parts if has_shapes(part) and (is_array(part) == hasattr(value, "shape"))]
        return not parts or any(fits(value, part) for part in parts)
    if origin in (tuple, list, Sequence) and isinstance(value, tuple | list):
        hints = parts if origin is tuple and ... not in parts else parts[:1] * len(value)
        return all(map(fits, value, hints))
    return True


def checked(function):
    """The check follows the call, so a function may refuse bad input in its own words."""
    hints = {name: hint for name, hint in function.__annotations__.items() if has_shapes(hint)}
    if not hints:
        return function
    signature = inspect.signature(function)

    @wraps(function)
    def call(*args, **keywords):
        __tracebackhide__ = True
        values = signature.bind(*args, **keywords).arguments | {"return": (result := function(*args, **keywords))}
        with jaxtyped("context"):
            wrong = [name for name, hint in hints.items() if not fits(values.get(name), hint)]
        if wrong:
            complain(function, wrong[0], hints, values)
        return result

    return call


def complain(function, name, hints, values):
    def shapes(value):
        if isinstance(value, tuple | list):
            return [*map(shapes, value[:4])]
        return f"{value.dtype}{list(value.shape)}" if hasattr(value, "dtype") else type(value).__name__

    found = {key: shapes(values.get(key)) for key in hints}
    raise TypeError(f"{function.__module__}.{function.__qualname__}: {name} is no {hints[name]}, given {found}")


class Loader(SourceFileLoader):
    def get_code(self, name):
        tree = ast.parse(self.get_source(name))
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef):
                node.decorator_list.append(ast.copy_location(ast.Name("_shapes_checked", ast.Load()), node))
        return compile(tree, self.path, "exec", dont_inherit=True)

    def exec_module(self, module):
        module._shapes_checked = checked
        super().exec_module(module)


class Finder(PathFinder):
    @classmethod
    def find_spec(cls, name, path=None, target=None):
        if name.partition(".")[0] != "jcoldice" or (spec := super().find_spec(name, path, target)) is None:
            return None
        spec.loader = spec.origin and Loader(name, spec.origin)
        return spec


def install():
    sys.meta_path.insert(0, Finder)
