"""What a function's code mentions."""

import dis
import functools
from collections.abc import Iterator
from types import CodeType
from typing import NamedTuple

_ATTRIBUTE_LOADS = ("LOAD_ATTR", "LOAD_METHOD")
_VARIABLE_LOADS = ("LOAD_GLOBAL", "LOAD_DEREF")
_CALLS = ("PRECALL", "CALL", "CALL_METHOD", "CALL_FUNCTION")
_DUPLICATIONS = ("COPY", "DUP_TOP")


class References(NamedTuple):
    paths: list[list[str]]  # Outer variables with their attributes, as in np.random.rand.
    imports: set[str]
    attributes: set[str]  # Those that are read, other than to add to them.
    called_bare: set[str]  # Names that are called with no argument.


@functools.lru_cache(maxsize=4_096)
def references_in(code: CodeType) -> References:
    found = References([], set(), set(), set())
    for block in code_blocks(code):
        path: list[str] = []
        last_operation = last_name = ""
        for instruction in dis.get_instructions(block):
            operation, name = instruction.opname, instruction.argval
            if operation in ("EXTENDED_ARG", "PUSH_NULL"):
                continue
            if operation in _ATTRIBUTE_LOADS:
                path.append(name)
                # An augmented assignment duplicates the object, then loads the attribute.
                if last_operation not in _DUPLICATIONS:
                    found.attributes.add(name)
            elif operation in _VARIABLE_LOADS:
                found.paths.append(path := [name])
            else:
                path = []
                if operation == "IMPORT_NAME":
                    found.imports.add(name)
                elif operation in _CALLS and not instruction.arg and isinstance(last_name, str):
                    found.called_bare.add(last_name)
            last_operation, last_name = operation, name
    return found


def code_blocks(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from code_blocks(constant)
