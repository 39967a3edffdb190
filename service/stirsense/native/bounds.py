"""With STIRSENSE_BOUNDS_CHECK=1, a kernel that reaches outside an array says where, and ends the process.

An array's padding counts as part of it. Without the variable, none of this is in the machine code.
"""

import os
from typing import Any

from llvmlite import ir
from numba.core import cgutils

CHECKED = os.environ.get("STIRSENSE_BOUNDS_CHECK") == "1"
_TEXT, _INT = ir.IntType(8).as_pointer(), ir.IntType(32)


def text(builder: Any, content: str) -> Any:
    """A C string."""
    name, value = builder.module.get_unique_name("text"), cgutils.make_bytearray(content.encode() + b"\0")
    return builder.bitcast(cgutils.global_constant(builder.module, name, value), _TEXT)


def check(builder: Any, view: Any, row: Any, column: Any, width: int) -> None:
    """Of `width` items. A view of none may start just past the end."""
    rows, columns, name = (builder.extract_value(view, place) for place in (2, 3, 4))
    outside = cgutils.false_bit
    for index, extent, limit in ((row, min(width, 1), rows), (column, width, columns)):
        # Unsigned, so that a negative index is a huge one.
        for reach in (index, builder.add(index, index.type(extent))):
            outside = builder.or_(outside, builder.icmp_unsigned(">", reach, limit))
    with cgutils.if_unlikely(builder, outside):
        kernel = builder.module.name.partition("$")[0]
        message = f"out of bounds in {kernel}: {width} at [%lld, %lld] of %s, which has %lld x %lld left\n"
        for function, signature, arguments in (
            (
                "dprintf",
                ir.FunctionType(_INT, [_INT, _TEXT], var_arg=True),
                [_INT(2), text(builder, message), row, column, name, rows, columns],
            ),
            ("abort", ir.FunctionType(ir.VoidType(), []), []),
        ):
            builder.call(cgutils.get_or_insert_function(builder.module, signature, function), arguments)
        builder.unreachable()
