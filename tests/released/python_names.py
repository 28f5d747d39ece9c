"""Checks that a package keeps the public names of its release: python_names.py RELEASED_FOLDER FOLDER"""

import ast
import sys
from collections.abc import Iterator
from pathlib import Path


def parameters(owner: str, arguments: ast.arguments) -> Iterator[tuple[str, bool]]:
    """Each way to pass an argument, and whether a caller has to pass it."""
    positional = arguments.posonlyargs + arguments.args
    required = len(positional) - len(arguments.defaults)
    for index, parameter in enumerate(positional):
        yield f"{owner}({parameter.arg} at {index})", index < required
    for parameter, default in zip(arguments.kwonlyargs, arguments.kw_defaults):
        yield f"{owner}({parameter.arg}=)", default is None


def names(owner: str, body: list[ast.stmt]) -> Iterator[tuple[str, bool]]:
    """Everything that `body` offers, and whether a caller has to supply it."""
    fields = 0
    for node in body:
        if isinstance(node, (ast.ClassDef, ast.FunctionDef)):
            if node.name.startswith("_") and not node.name.endswith("__"):
                continue
            name = f"{owner}.{node.name}"
            yield name, False
            if isinstance(node, ast.FunctionDef):
                yield from parameters(name, node.args)
            else:
                yield from ((f"{name} is a {ast.unparse(base)}", False) for base in node.bases)
                yield from names(name, node.body)
        elif isinstance(node, ast.AnnAssign) and not ast.unparse(node.target).startswith("_"):
            yield f"{owner}({ast.unparse(node.target)} at {fields})", node.value is None
            fields += 1
        elif isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "__all__":
            yield from ((f"{owner} exports {name}", False) for name in ast.literal_eval(node.value))


def interface(folder: Path) -> dict[str, bool]:
    modules = sorted(folder.glob("*.py"))
    return dict(name for module in modules for name in names(module.stem, ast.parse(module.read_bytes()).body))


def main() -> None:
    released, current = (interface(Path(folder)) for folder in sys.argv[1:])
    breaks = [f"{name} is gone" for name in released if name not in current]
    for name, is_required in current.items():
        if is_required and name.partition("(")[0] in released and not released.get(name):
            breaks.append(f"{name} is now required")
    if breaks or not released:
        sys.exit("\n".join(["Python programs written against the release would break:", *breaks]))
    print(f"Python names: all {len(released)} of the release are kept")


if __name__ == "__main__":
    main()
