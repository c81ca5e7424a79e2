"""The columns of `Study.predict` as a model that ONNX Runtime can run."""

import json
import warnings
from collections.abc import Callable, Sequence
from importlib.metadata import version
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_levelset.answer.answer import Answer
from botorch_levelset.answer.summary import why_there_is_no_answer
from botorch_levelset.readout.base import readout_of
from botorch_levelset.space import Space
from botorch_levelset.utils.progress import working
from botorch_levelset.utils.recording import recording

try:
    import onnxruntime
    from onnx import ModelProto, TensorProto, helper
except ImportError as error:
    raise ImportError("A surrogate needs ONNX: pip install 'botorch-levelset[onnx]'") from error

from botorch_levelset.export.graph import Graph
from botorch_levelset.export.recorder import NotRecordableError, Recorder

OPSET, IR_VERSION = 18, 8
CHUNK, CHUNK_OF_DESIGNS = 128, 2
"""The points that the file evaluates at once. A design over uncontrolled inputs is many points."""
TOLERANCE = 1e-4
OUTSIDE = "outside"


@working("Writing the surrogate")
@torch.no_grad()
def surrogate_of(answer: Answer, confidence: float) -> bytes:
    """Return the file's content, once it has agreed with `predict` at points of its own."""
    if (excuse := why_there_is_no_answer(answer.state)) is not None:
        raise RuntimeError(excuse)
    if any(readout_of(each).misses_fine_detail for each in answer.models):
        raise UnsupportedError(
            "This model cannot be written as ONNX: with so many runs, it searches them for each "
            "point's neighbours. Tell a part of the runs to a new study, and write that."
        )
    space = answer.settings.designs
    chunk = CHUNK_OF_DESIGNS if answer.settings.has_uncontrolled else CHUNK
    free = [j for j in range(space.dim) if j not in space.fixed]
    trial = space.nearest(space.spread(2 * chunk + 13, seed=1)).double()
    trial = trial.repeat(chunk // len(trial) + 1, 1)
    expected = answer.predicted(trial, confidence, None)  # It also fills every cache.
    inputs = [str(space.names[j]) for j in free]
    outputs = [_unlike(name, inputs) for name in (*expected, OUTSIDE)]

    def columns(given: Tensor) -> Tensor:
        X = trial[:1].repeat(chunk, 1)
        X[:, free] = given
        is_valid = _is_valid(space, X)
        X = X.where(is_valid[:, None], trial[0])
        values = torch.stack([*answer.predicted(X, confidence, None).values()], -1)
        is_outside = ~(is_valid & _is_within(space, X))
        return torch.cat([values.where(is_valid[:, None], torch.nan), is_outside[:, None]], -1)

    try:
        model = model_of(columns, trial[:chunk, free], inputs, outputs)
    except NotRecordableError as error:
        raise UnsupportedError(f"This model cannot be written as ONNX: {error}.") from error
    helper.set_model_props(model, _metadata(answer, free, confidence))
    content = model.SerializeToString()
    _check(content, dict(zip(inputs, trial[:, free].T, strict=True)), expected)
    answer.check.warn_unless_passed()
    return content


def _unlike(name: str, taken: Sequence[str]) -> str:
    return _unlike(f"{name}_", taken) if name in taken else name


def _is_valid(space: Space, X: Tensor) -> Tensor:
    """Return which points have a prediction at all. An unknown category has none."""
    own = [each.admits(x) for each, x in zip(space.parameters, X.T, strict=True)]
    return (torch.stack(own, -1) & X.isfinite()).all(-1)


def _is_within(space: Space, X: Tensor) -> Tensor:
    """Return which keep the bounds, the allowed values and the constraints, but for functions."""
    lower, upper = space.bounds.double()
    kept = [
        ((lower <= X) & (upper >= X) & ((space.rounded(X) - X).abs() <= 1e-9 * X.abs())).all(-1)
    ]
    kept += [each.margin(X) >= 0 for each in space.constraints if not callable(each.given)]
    return torch.stack(kept).all(0)


def model_of(
    function: Callable[[Tensor], Tensor], X: Tensor, inputs: list[str], outputs: list[str]
) -> ModelProto:
    """Record a function of so many points, and wrap it in a loop over any number of them."""
    prefix = "_" * (1 + max(len(name) - len(name.lstrip("_")) for name in (*inputs, *outputs)))
    body, outer = Graph(f"{prefix}b"), Graph(f"{prefix}a")
    recorder = Recorder(body, X, f"{prefix}points")
    with warnings.catch_warnings(action="ignore"), recording(), recorder:
        values = function(X)
    result = recorder.name_of(values)

    def typed(name: str, *shape: int | str) -> Any:
        return helper.make_tensor_value_info(name, TensorProto.DOUBLE, shape)

    nodes, constants = body.needed_for(result)
    ends = [typed(f"{prefix}points", *X.shape)], [typed(result, *values.shape)]
    step = helper.make_graph(nodes, "predict", *ends, constants)
    node = outer.node
    table = node("Concat", *(node("Unsqueeze", name, [1]) for name in inputs), axis=1)
    count = node("Shape", inputs[0])
    # A last chunk is always added, so that even no point gives the loop one turn.
    more = node("Sub", [len(X)], node("Mod", count, [len(X)]))
    table = node("Pad", table, node("Concat", [0, 0], more, [0], axis=0))
    table = node("Scan", node("Reshape", table, [-1, *X.shape]), body=step, num_scan_inputs=1)
    table = node("Slice", node("Reshape", table, [-1, len(outputs)]), [0], count)
    picked = [node("Gather", table, k, axis=1) for k in range(len(outputs))]
    nodes, constants = outer.needed_for(*picked)
    nodes += [helper.make_node("Identity", [a], [b]) for a, b in zip(picked, outputs, strict=True)]
    ends = [typed(name, "n") for name in inputs], [typed(name, "n") for name in outputs]
    return helper.make_model(
        helper.make_graph(nodes, "surrogate", *ends, constants),
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=IR_VERSION,
        producer_name="botorch-levelset",
        producer_version=version("botorch-levelset"),
    )


def _metadata(answer: Answer, free: list[int], confidence: float) -> dict[str, str]:
    """Each value is JSON."""
    space = answer.settings.designs
    described: list[dict[str, Any]] = []
    for j in free:
        parameter = space.parameters[j]
        own = dict(zip(("lower", "upper"), space.bounds[:, j].tolist(), strict=True))
        if values := [*getattr(parameter, "values", parameter.labels)]:
            own = {"values": values, "codes": [*map(parameter.encode, values)]}
        whole = {"integer": True} if getattr(parameter, "integer", False) else {}
        described.append({"name": str(space.names[j]), **own, **whole})
    decoded = space.decoded(space.bounds[0].tolist())
    facts = {
        "inputs": described,
        "fixed": {str(space.names[j]): decoded[j] for j in space.fixed},
        "question": str(answer.settings.asked),
        "confidence": confidence,
        "runs": len(answer.state.results),
        "warnings": [*answer.summary.warnings],
    }
    return {name: json.dumps(each, ensure_ascii=False) for name, each in facts.items()}


def _check(content: bytes, given: dict[str, Tensor], expected: dict[str, Tensor]) -> None:
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 3
    session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
    found = session.run(None, {k: each.contiguous().numpy(force=True) for k, each in given.items()})
    for (name, wanted), values in zip(expected.items(), found, strict=False):
        finite = wanted[wanted.isfinite()]
        is_share = name in ("probability", "success") or not len(finite)
        size = 1.0 if is_share else float(finite.max() - finite.min() + 1e-3 * finite.abs().max())
        is_close = wanted.new_tensor(values).isclose(wanted, 0, TOLERANCE * size, equal_nan=True)
        if not is_close.all():
            raise RuntimeError(
                f"The surrogate's {name!r} differs from that of predict by up to "
                f"{(wanted.new_tensor(values) - wanted).abs().max():.2g}, so it is not written."
            )
