"""numba's passes, without the work for what kernels never do: allocate, raise, or free.

This leans on numba's internals, hence its narrow pin.
"""

import operator
from typing import Any

from numba.core import cgutils, ir, types
from numba.core.callconv import CPUCallConv
from numba.core.compiler_machinery import register_pass
from numba.core.errors import NumbaWarning, WarningsFixer
from numba.core.interpreter import Interpreter
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering, NopythonTypeInference
from numba.core.typeinfer import TypeInferer
from numba.core.untyped_passes import TranslateByteCode
from numba.cpython.builtins import do_minmax

_COMPARISONS: dict[Any, Any] = {min: operator.lt, max: operator.gt}
_signatures: dict[Any, Any] = {}


class _Interpreter(Interpreter):
    def post_process(self, rewrites: Any, code: Any) -> Any:
        """They serve `with`, lists and dicts."""
        return code


@register_pass(mutates_CFG=True, analysis_only=False)
class Translation(TranslateByteCode):
    _name = "kernel_translation"

    def run_pass(self, state: Any) -> bool:
        state.func_ir = _Interpreter(state.func_id).interpret(state.bc)
        return True


class _Inferer(TypeInferer):
    def resolve_call(self, function: Any, arguments: Any, keywords: Any) -> Any:
        """numba would try every template of an operator again, at each use and in each round."""
        key = (function, *arguments, *keywords.items())
        if key not in _signatures:
            _signatures[key] = super().resolve_call(function, arguments, keywords)
        return _signatures[key]

    def lock_type(self, name: str, kind: Any, loc: Any, **literal: Any) -> None:
        """A variable that starts as a constant may go on to hold another."""
        if len(self.func_ir._definitions[name]) > 1:
            self.add_type(name, kind, loc)
        else:
            super().lock_type(name, kind, loc, **literal)


@register_pass(mutates_CFG=False, analysis_only=False)
class Typing(NopythonTypeInference):
    _name = "kernel_typing"

    def run_pass(self, state: Any) -> bool:
        code, context = state.func_ir, state.typingctx
        inferer = _Inferer(context, code, WarningsFixer(NumbaWarning))
        with context.callstack.register(state.targetctx.target, inferer, code.func_id, state.args):
            for index, (name, kind) in enumerate(zip(code.arg_names, state.args, strict=True)):
                inferer.seed_argument(name, index, kind)
            if state.return_type is not None:
                inferer.seed_return(state.return_type)
            inferer.build_constraint()
            inferer.propagate()
            state.typemap, state.return_type, state.calltypes = inferer.unify()
        return True


class _Convention(CPUCallConv):
    def _get_return_status(self, builder: Any, code: Any, exception: Any) -> None:
        """It would tell of an exception."""


class _Lower(Lower):
    def pre_lower(self) -> None:
        super().pre_lower()
        if not self.fndesc.inline:  # LLVM would optimise it again in its caller, for no quicker code
            self.function.attributes.add("noinline")

    def lower_block(self, block: Any) -> None:
        for each in block.body:
            self.loc = each.loc
            if isinstance(each, ir.Assign):
                name = each.target.name
                self.storevar(self.lower_assign(self.typeof(name), each), name)
            else:
                self.lower_inst(each)

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        if name in self._singly_assigned_vars:
            self._blk_local_varmap[name] = value
        else:
            self.builder.store(value, self.getvar(name))

    def lower_binop(self, result: Any, expression: Any, operation: Any) -> Any:
        if operation is operator.pow:  # which has quicker code for a constant exponent
            return super().lower_binop(result, expression, operation)
        signature, context = self.fndesc.calltypes[expression], self.context
        operands = [
            self._cast_var(each, kind)
            for each, kind in zip((expression.lhs, expression.rhs), signature.args, strict=True)
        ]
        emit = context.get_function(context.typing_context.resolve_value_type(expression.fn), signature)
        return context.cast(self.builder, emit(self.builder, operands), signature.return_type, result)

    def _lower_call_normal(self, function: Any, call: Any, signature: Any) -> Any:
        context, builder = self.context, self.builder
        comparison = _COMPARISONS.get(getattr(function, "typing_key", None))
        if comparison and len(call.args) > 1:
            names = [each.name for each in call.args]
            return do_minmax(
                context, builder, [*map(self.typeof, names)], [*map(self.loadvar, names)], comparison
            )
        if not isinstance(function, types.Dispatcher):
            return super()._lower_call_normal(function, call, signature)
        kernel = function.dispatcher.overloads[signature.args]
        self.library.add_linking_library(kernel.library)
        callee = context.declare_function(self.module, kernel.fndesc)
        arguments = self.fold_call_args(function, signature, call.args, call.vararg, call.kws)
        return _Convention(context).call_function(
            builder, callee, signature.return_type, signature.args, arguments
        )[1]

    def lower_expr(self, result: Any, expression: Any) -> Any:
        """A loop over a range only compares with its end. numba's first counts the rounds, by a division."""
        source = self.typeof(expression.value.name) if expression.op in ("getiter", "iternext") else None
        if source not in (types.range_state64_type, types.range_iter64_type):
            return super().lower_expr(result, expression)
        builder, made = self.builder, self.context.make_helper(self.builder, result)
        loop = self.loadvar(expression.value.name)
        place, stop, step = (builder.extract_value(loop, each) for each in range(3))
        if expression.op == "getiter":
            made.iter, made.stop, made.step = cgutils.alloca_once_value(builder, place), stop, step
        else:
            made.first = index = builder.load(place)
            builder.store(builder.add(index, step, flags=["nsw"]), place)
            ways = (builder.icmp_signed(sign, index, stop) for sign in "<>")
            made.second = builder.select(builder.icmp_signed(">", step, step.type(0)), *ways)
        return made._getvalue()


@register_pass(mutates_CFG=True, analysis_only=False)
class Lowering(NativeLowering):
    _name = "kernel_lowering"
    lowering_class = _Lower
