"""Writing a `Model` as a Python file, or one step of it as an ONNX graph. Both come from the code in `runtime.py`."""

import inspect
import json
from types import SimpleNamespace
from typing import Any

import numpy as np

from karc_lightning._extras import require
from karc_lightning.export import runtime

_OPERATORS = {"add": "Add", "subtract": "Sub", "multiply": "Mul", "divide": "Div", "matmul": "MatMul", "sin": "Sin"}
_OPERATORS |= {"minimum": "Min", "maximum": "Max", "power": "Pow", "greater_equal": "GreaterOrEqual"}


def python_file(model: runtime.Model) -> bytes:
    """The model is one JSON string literal in the file, so no column name can become code."""

    def plain(one: Any) -> dict[str, Any]:
        is_array = isinstance(one, np.ndarray)
        return {"type": one.dtype.name, "shape": one.shape, "values": one.ravel().tolist()} if is_array else vars(one)

    loading = f"import json\n\nmodel = json.loads({json.dumps(model, default=plain)!r}, object_hook=restored)"
    names = "forecast, start, step = model.forecast, model.start, model.step"
    return f"{inspect.getsource(runtime)}\n\n{loading}\n{names}\n".encode()


class _Traced(np.lib.mixins.NDArrayOperatorsMixin, SimpleNamespace):
    """Stands in for the matrix `name`, and adds a node to the ONNX `graph` for each NumPy operation on it."""

    def node(self, operator: str, *operands: Any, outputs: int = 1, **attributes: Any) -> "_Traced":
        onnx, graph, names = require("onnx", "onnx"), self.graph, []
        for one in operands:
            if not isinstance(one, _Traced):
                one = onnx.numpy_helper.from_array(np.asarray(one), f"constant{len(graph.initializer)}")
                graph.initializer.append(one)
            names.append(one.name)
        made = [f"value{len(graph.node)}_{at}" for at in range(outputs)]
        graph.node.append(onnx.helper.make_node(operator, names, made, **attributes))
        return _Traced(graph=graph, name=made[0])

    def __getitem__(self, index: Any) -> "_Traced":
        return self.node("Unsqueeze", self, [0]) if index is None else self.node("Gather", self, index[1], axis=1)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any) -> "_Traced":
        result = self.node(_OPERATORS[ufunc.__name__], *(x if isinstance(x, _Traced) else 1.0 * x for x in operands))
        return self.node("Where", result, 1.0, 0.0) if ufunc is np.greater_equal else result

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        node, first = self.node, arguments[0]
        if function is not np.nanmedian:
            return 2 if function is np.ndim else node("Concat", *first, axis=arguments[1])
        count = node("ReduceSum", node("Where", is_lost := node("IsNaN", first), 0, 1), [0])
        ordered = node("TopK", node("Where", is_lost, -np.inf, first), node("Shape", first, end=1), outputs=2, axis=0)
        middle = node("Concat", node("Div", node("Sub", count, 1), 2), node("Div", count, 2), axis=0)
        return node("ReduceMean", node("GatherElements", ordered, middle), axes=[0], keepdims=0)


def onnx_file(model: runtime.Model) -> bytes:
    """`model.step`, from "state" and any "inputs" to "next_state" and "frame", all float64 and `(batch, n)`."""
    onnx, size = require("onnx", "onnx"), sum(len(member.kept) for member in model.members)
    helper, widths = onnx.helper, {"state": size, "inputs": model.n_inputs, "next_state": size, "frame": model.channels}
    ends = [helper.make_tensor_value_info(name, onnx.TensorProto.DOUBLE, ["batch", n]) for name, n in widths.items()]
    graph = helper.make_graph([], "karc", ends[: 1 + bool(model.n_inputs)], ends[2:])
    for end, result in zip(ends[2:], model.step(*(_Traced(graph=graph, name=x.name) for x in ends[:2])), strict=True):
        graph.node.append(helper.make_node("Identity", [result.name], [end.name]))
    written = helper.make_model_gen_version(graph, opset_imports=[helper.make_opsetid("", 17)])
    helper.set_model_props(written, {name: json.dumps(getattr(model, name)) for name in ("columns", "input_columns")})
    return written.SerializeToString()
