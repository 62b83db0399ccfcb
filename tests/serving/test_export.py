import json
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import LinearRegression
from torch import nn

from tests.serving.cases import MODELS, UNTRANSLATED, called, data, esn, hybrid, local
from torch_esn import (
    ESN,
    Bidirectional,
    ExportError,
    NotFittedError,
    Reservoir,
    SequenceClassifier,
    Stack,
    baselines,
    export_onnx,
)
from torch_esn.auto import Forecaster

onnx, onnxruntime = pytest.importorskip("onnx"), pytest.importorskip("onnxruntime")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.onnx"


def opened(path):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])


def in_pieces(session, input, state, cuts=(1, 8, 8)):
    outputs = []
    for piece in np.split(input, cuts, axis=1):
        output, state = session.run(["output", "next_state"], {"input": piece, "state": state})
        outputs.append(output)
    return np.concatenate(outputs, 1), state


@pytest.mark.parametrize("name", [name for name in MODELS if name not in UNTRANSLATED])
def test_a_file_run_in_pieces_gives_what_the_model_does(name, path):
    model = MODELS[name]()
    for dtype, tolerance in [("float32", 1e-4), ("float64", 1e-11)]:
        export_onnx(model.to(getattr(torch, dtype)).train(), path)
        onnx.checker.check_model(path, full_check=True)
        session = opened(path)
        for batch in (1, 3):
            input = data(25, (batch,), seed=1)[0][..., : model.input_size].astype(dtype)
            found = in_pieces(session, input, np.zeros((batch, model.state_size), dtype))
            for ours, expected in zip(found, called(model, input), strict=True):
                np.testing.assert_allclose(ours, expected, atol=tolerance, rtol=tolerance)


def test_the_file_declares_its_interface_in_standard_operators(path):
    input, target = data()
    model = ESN(Reservoir(2, 400, feedback_size=2), 2)
    export_onnx(model.fit(pd.DataFrame(input, columns=["flow", "heat"]), target), str(path))
    session, file = opened(path), onnx.load(path)
    assert {each.name: each.shape for each in (*session.get_inputs(), *session.get_outputs())} == {
        "input": ["batch", "time", 2],
        "state": ["batch", 402],
        "output": ["batch", "time", 2],
        "next_state": ["batch", 402],
    }
    assert [(each.domain, each.version) for each in file.opset_import] == [("", 17)]
    assert json.loads(session.get_modelmeta().custom_metadata_map["input_columns"]) == ["flow", "heat"]
    assert path.stat().st_size < 400**2  # a quarter of the dense matrix


def test_an_empty_batch_gives_empty_results(path):
    export_onnx(esn(), path)
    output, state = in_pieces(opened(path), np.zeros((0, 9, 2), np.float32), np.zeros((0, 37), np.float32))
    assert (output.shape, state.shape) == ((0, 9, 2), (0, 37))


def test_a_layer_alone_matches_torchs_rnn(path):
    rnn = nn.RNN(3, 11, batch_first=True).requires_grad_(False)
    export_onnx(
        Reservoir.from_weights(rnn.weight_hh_l0, rnn.weight_ih_l0, rnn.bias_hh_l0 + rnn.bias_ih_l0), path
    )
    input, state = torch.randn(2, 12, 3), torch.randn(2, 11)
    output, _ = in_pieces(opened(path), input.numpy(), state.numpy())
    np.testing.assert_allclose(output, rnn(input, state[None])[0], atol=1e-5)


def test_a_large_offset_keeps_its_digits_in_a_float64_input(path):
    input, target = data()
    model = ESN(Reservoir(2, 20), 2, normalize=True, alpha=0.1).fit(input + 1e9, target)
    with pytest.warns(UserWarning, match=r"channels \[0, 1\].*input_dtype=torch.float64"):
        export_onnx(model, path)
    export_onnx(model, path, input_dtype=torch.float64)
    output, _ = in_pieces(opened(path), input[None] + 1e9, np.zeros((1, 20), np.float32))
    np.testing.assert_allclose(output[0], model.predict(input + 1e9), atol=1e-5)


class Doubling(Reservoir):
    def network(self):
        return super().network()._replace(bias=2 * self.bias)


class Clipping(ESN):
    def _emit(self, features):
        return super()._emit(features).clamp(max=0.5)


def changed(change):
    model = esn()
    change(model)
    return model


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (MODELS["on cell"], r"model.reservoir \(Gated\).*Python code"),
        (MODELS["on own activation"], r"model.reservoir \(Reservoir\).*activation"),
        (lambda: esn(Bidirectional(Reservoir(2, 5))), r"model.reservoir \(Bidirectional\).*backward in time"),
        (lambda: esn(Stack(Reservoir(2, 5), nn.Softmax(1))), r"model.reservoir.layers.1 \(Softmax\)"),
        (lambda: esn(Doubling(2, 5)), "replaces Reservoir.network"),
        (lambda: Clipping(Reservoir(2, 5), 2).fit(*data()), "replaces ESN._emit"),
        (lambda: esn(readout=LinearRegression()), "LinearRegression is a scikit-learn estimator"),
        (lambda: changed(lambda m: m.register_forward_pre_hook(print)), r"model \(ESN\).*hook"),
        (lambda: changed(lambda m: m.readout.register_forward_hook(print)), r"readout \(Ridge\).*hook"),
        (lambda: changed(lambda m: m.standardizer.register_forward_hook(print)), "standardizer.*hook"),
        (lambda: changed(lambda m: vars(m.reservoir).update(run=print)), "replaces Reservoir.run"),
        (lambda: changed(lambda m: m.reservoir.register_buffer("gate", torch.ones(1))), "its gate would be"),
        (lambda: Reservoir(2, 5).half(), "float32 or float64, got torch.float16"),
        (local, r"model \(LocalESN\)"),
        (hybrid, r"model \(HybridESN\)"),
        (lambda: baselines.GRU(2, 3, 2), r"model \(GRU\)"),
        (lambda: SequenceClassifier(Reservoir(2, 5), 2), "an ESN or a layer, got SequenceClassifier"),
        (lambda: Forecaster(3), "an ESN or a layer, got Forecaster"),
    ],
)
def test_what_cannot_be_exported_is_named_and_the_old_file_stays(build, message, path):
    path.write_text("old")
    with pytest.raises(ExportError, match=message):
        export_onnx(build(), path)
    assert [each.read_text() for each in path.parent.iterdir()] == ["old"]


def test_a_subclass_that_only_presets_arguments_is_exported(path):
    class Small(Reservoir):
        def __init__(self):
            super().__init__(2, 5, leak_rate=0.5)

    model, input = esn(Small()), data(9, (1,))[0].astype(np.float32)
    export_onnx(model, path)
    output, _ = in_pieces(opened(path), input, np.zeros((1, 5), np.float32))
    np.testing.assert_allclose(output, called(model, input)[0], atol=1e-5)


def test_bad_calls(path, monkeypatch):
    with pytest.raises(NotFittedError):
        export_onnx(ESN(Reservoir(2, 5), 2), path)
    with pytest.raises(FileNotFoundError, match="path must be in a folder that exists"):
        export_onnx(esn(), path / "inside")
    with pytest.raises(ValueError, match="input_dtype must be"):
        export_onnx(esn(), path, input_dtype="float64")
    monkeypatch.delitem(sys.modules, "torch_esn.serving.onnx_graph", raising=False)
    monkeypatch.setitem(sys.modules, "onnx", None)
    with pytest.raises(ImportError, match=r"torch-esn\[onnx\]"):
        export_onnx(esn(), path)
    assert not path.exists()
