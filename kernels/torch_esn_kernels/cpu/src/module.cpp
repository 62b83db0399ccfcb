// The Python binding, on the limited API. Tensors are read through `data_ptr()` and `stride()`, so nothing
// links against libtorch. The caller vouches for shapes, dtypes and devices; the kernels check the indices.
#include <pyconfig.h>
#ifndef Py_GIL_DISABLED
#define Py_LIMITED_API 0x030A0000
#endif
#include <Python.h>

#include <string>

#include "call.h"
#include "sampling.h"
#include "step.h"
#include "stream.h"

namespace esn {
namespace {

struct InstructionSet {
    const char* name;
    const Kernels& (*kernels)(bool float64);
};

// Those that this CPU and its operating system support, fastest first.
const std::vector<InstructionSet> kInstructionSets = [] {
    std::vector<InstructionSet> sets;
#if defined(__x86_64__) && !defined(ESN_PORTABLE_ONLY)
    __builtin_cpu_init();
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
        if (__builtin_cpu_supports("avx512f")) sets.push_back({"avx512", avx512_kernels});
        sets.push_back({"avx2", avx2_kernels});
    }
#elif defined(__aarch64__) && !defined(ESN_PORTABLE_ONLY)
    sets.push_back({"neon", neon_kernels});
#endif
    sets.push_back({"portable", portable_kernels});
    return sets;
}();

PyObject *data_ptr_name, *stride_name, *numel_name;

// The converters below follow the "O&" protocol of PyArg_ParseTuple.

int to_operand(PyObject* tensor, void* target) {
    if (tensor == Py_None) return 1;
    Operand& operand = *static_cast<Operand*>(target);
    PyObject* address = PyObject_CallMethodObjArgs(tensor, data_ptr_name, nullptr);
    if (!address) return 0;
    operand.data = PyLong_AsVoidPtr(address);
    Py_DECREF(address);
    if (!operand && !PyErr_Occurred()) {
        PyObject* size = PyObject_CallMethodObjArgs(tensor, numel_name, nullptr);
        if (size && PyObject_IsTrue(size)) PyErr_SetString(PyExc_ValueError, "a tensor has elements but no memory");
        Py_XDECREF(size);
    }
    PyObject* strides = PyErr_Occurred() ? nullptr : PyObject_CallMethodObjArgs(tensor, stride_name, nullptr);
    if (!strides) return 0;
    const Index outer = std::min<Index>(PyTuple_Size(strides) - 1, 2);
    for (Index axis = 0; operand && axis < outer; ++axis) {
        operand.strides[axis] = PyLong_AsSsize_t(PyTuple_GetItem(strides, axis));
    }
    Py_DECREF(strides);
    return !PyErr_Occurred();
}

int to_activation(PyObject* number, void* target) {
    *static_cast<Activation*>(target) = static_cast<Activation>(PyLong_AsLong(number));
    return !PyErr_Occurred();
}

int to_network(PyObject* fields, void* target) {
    Network& n = *static_cast<Network*>(target);
    return PyArg_ParseTuple(fields, "nnnO&O&O&O&O&O&O&O&p", &n.units, &n.entries, &n.channels, to_operand,
                            &n.row_starts, to_operand, &n.columns, to_operand, &n.values, to_operand,
                            &n.input_weight, to_operand, &n.bias, to_operand, &n.retain, to_operand, &n.gain,
                            to_activation, &n.activation, &n.carries);
}

int to_stages(PyObject* tuple, void* target) {
    auto& stages = *static_cast<std::vector<Stage>*>(target);
    for (Index i = 0; i < PyTuple_Size(tuple); ++i) {
        Stage& s = stages.emplace_back();
        if (!PyArg_ParseTuple(PyTuple_GetItem(tuple, i), "O&nn", to_network, &s.network, &s.source, &s.place)) return 0;
    }
    return !PyErr_Occurred();
}

int to_taps(PyObject* tuple, void* target) {
    auto& taps = *static_cast<std::vector<std::pair<Index, Index>>*>(target);
    for (Index i = 0; i < PyTuple_Size(tuple); ++i) {
        auto& [first, end] = taps.emplace_back();
        if (!PyArg_ParseTuple(PyTuple_GetItem(tuple, i), "nn", &first, &end)) return 0;
    }
    return !PyErr_Occurred();
}

const Kernels* find_kernels(const char* name, bool float64) {
    for (const InstructionSet& set : kInstructionSets) {
        if (std::strcmp(set.name, name) == 0) return &set.kernels(float64);
    }
    PyErr_Format(PyExc_ValueError, "this CPU has no instruction set '%s'", name);
    return nullptr;
}

struct Settings {
    const Kernels* kernels;
    int threads, sees_signals;
};

int to_settings(PyObject* fields, void* target) {
    Settings& settings = *static_cast<Settings*>(target);
    const char* name;
    int float64;
    return PyArg_ParseTuple(fields, "spip", &name, &float64, &settings.threads, &settings.sees_signals) &&
           (settings.kernels = find_kernels(name, float64));
}

// Runs a kernel without the GIL, which it takes back now and then to let signal handlers run.
template <class KernelCall>
PyObject* launch(void (*kernel)(const KernelCall&, Team&), const KernelCall& call, const Settings& settings) {
    PyObject* failure = nullptr;
    std::string message;
    PyThreadState* thread = PyEval_SaveThread();
    const auto interrupted = [&] {
        PyEval_RestoreThread(thread);
        const bool raised = PyErr_CheckSignals() != 0;
        thread = PyEval_SaveThread();
        return raised;
    };
    try {
        Team team(settings.threads, settings.sees_signals ? std::function<bool()>(interrupted) : nullptr);
        kernel(call, team);
    } catch (const std::invalid_argument& error) {
        failure = PyExc_ValueError, message = error.what();
    } catch (const std::bad_alloc&) {
        failure = PyExc_MemoryError, message = "not enough memory for the CPU kernel's scratch space";
    } catch (const std::exception& error) {
        failure = PyExc_RuntimeError, message = error.what();
    }
    PyEval_RestoreThread(thread);
    if (failure && !PyErr_Occurred()) PyErr_SetString(failure, message.c_str());
    if (PyErr_Occurred()) return nullptr;
    Py_RETURN_NONE;
}

// A recurrent kernel's arguments start with the settings, the network, the batch size and the step count.
#define ESN_PARSE(format, ...)                                                                            \
    Settings settings;                                                                                    \
    if (!PyArg_ParseTuple(arguments, "O&O&nn" format, to_settings, &settings, to_network, &call.network, \
                          &call.batch, &call.steps, __VA_ARGS__))                                         \
    return nullptr
#define ESN_OPERAND(name) to_operand, &call.name

PyObject* recurrence(PyObject*, PyObject* arguments) {
    RecurrenceCall call{};
    ESN_PARSE("O&O&O&O&O&O&O&O&", ESN_OPERAND(input), ESN_OPERAND(state), ESN_OPERAND(lengths), ESN_OPERAND(drive),
              ESN_OPERAND(jitter), ESN_OPERAND(states), ESN_OPERAND(final), ESN_OPERAND(activated));
    return launch(settings.kernels->recurrence, call, settings);
}

PyObject* adjoint(PyObject*, PyObject* arguments) {
    AdjointCall call{};
    ESN_PARSE("O&O&O&O&O&O&O&", ESN_OPERAND(grad_states), ESN_OPERAND(grad_final), ESN_OPERAND(activated),
              ESN_OPERAND(lengths), ESN_OPERAND(grad_drive), ESN_OPERAND(grad_state), ESN_OPERAND(total));
    return launch(settings.kernels->adjoint, call, settings);
}

PyObject* weight_gradient(PyObject*, PyObject* arguments) {
    WeightGradientCall call{};
    ESN_PARSE("O&O&O&O&", ESN_OPERAND(grad_drive), ESN_OPERAND(states), ESN_OPERAND(state), ESN_OPERAND(gradient));
    return launch(settings.kernels->weight_gradient, call, settings);
}

PyObject* generate(PyObject*, PyObject* arguments) {
    GenerateCall call{};
    ESN_PARSE("nO&O&O&O&O&O&O&O&O&O&", &call.output_size, to_activation, &call.output_activation, ESN_OPERAND(wiring),
              ESN_OPERAND(weight), ESN_OPERAND(square_weight), ESN_OPERAND(output_bias), ESN_OPERAND(input),
              ESN_OPERAND(state), ESN_OPERAND(output), ESN_OPERAND(outputs), ESN_OPERAND(final));
    return launch(settings.kernels->generate, call, settings);
}

PyObject* circuit(PyObject*, PyObject* arguments) {
    CircuitCall call{};
    Settings settings;
    if (!PyArg_ParseTuple(arguments, "O&O&O&nnnnnO&O&O&O&O&O&O&O&O&O&O&", to_settings, &settings, to_stages, &call.stages,
                          to_taps, &call.taps, &call.batch, &call.steps, &call.channels, &call.features,
                          &call.output_size, to_activation, &call.output_activation, ESN_OPERAND(wiring),
                          ESN_OPERAND(input), ESN_OPERAND(targets), ESN_OPERAND(rates), ESN_OPERAND(values),
                          ESN_OPERAND(weight), ESN_OPERAND(bias), ESN_OPERAND(root), ESN_OPERAND(mean),
                          ESN_OPERAND(outputs))) {
        return nullptr;
    }
    return launch(settings.kernels->circuit, call, settings);
}

PyObject* pooled_sums(PyObject*, PyObject* arguments) {
    SumsCall call{};
    ESN_PARSE("nO&O&O&O&O&O&", &call.count, ESN_OPERAND(input), ESN_OPERAND(state), ESN_OPERAND(lengths),
              ESN_OPERAND(weights), ESN_OPERAND(sums), ESN_OPERAND(final));
    return launch(settings.kernels->pooled_sums, call, settings);
}

PyObject* pooled_bank(PyObject*, PyObject* arguments) {
    BankCall call{};
    Settings settings;
    if (!PyArg_ParseTuple(arguments, "O&nnnnnnO&O&O&O&O&O&O&O&O&O&O&O&", to_settings, &settings, &call.batch, &call.steps,
                          &call.input_size, &call.members, &call.reads, &call.max_dilation, ESN_OPERAND(sources),
                          ESN_OPERAND(weight), ESN_OPERAND(input_weight), ESN_OPERAND(bias), ESN_OPERAND(channels),
                          ESN_OPERAND(timing), ESN_OPERAND(lengths), ESN_OPERAND(thresholds), ESN_OPERAND(probes),
                          ESN_OPERAND(input), ESN_OPERAND(statistics), ESN_OPERAND(samples))) {
        return nullptr;
    }
    return launch(settings.kernels->pooled_bank, call, settings);
}

template <class T>
PyObject* take_steps(const StepViews& views, const LoopViews* loop, Activation activation, Activation output_activation,
                     const Settings& settings) {
    Step<T> step(views, loop);
    if (!step.is_sound()) Py_RETURN_FALSE;
    try {
        const Kernels& kernels = *settings.kernels;
        const RecurrenceCall run = step.recurrence(activation, kernels);
        PyObject* none = launch(kernels.recurrence, run, settings);
        if (none && loop) {
            Py_DECREF(none);
            none = launch(kernels.generate, step.loop_after(run, output_activation), settings);
        }
        if (!none) return nullptr;
        Py_DECREF(none);
    } catch (const std::bad_alloc&) {
        return PyErr_NoMemory();
    }
    Py_RETURN_TRUE;
}

// Describes a tensor of the class `plain` by that class's DLPack functions. Where torch has none, `exchange` is None
// and the tensor comes as a DLPack capsule. False if it is sparse, say, or has no memory.
bool describe(PyObject* tensor, PyObject* plain, PyObject* exchange, View& view) {
    bool described = false;
    if (exchange == Py_None) {
        const auto* managed = static_cast<const View*>(PyCapsule_GetPointer(tensor, "dltensor"));
        if ((described = managed)) view = *managed;
    } else if (reinterpret_cast<PyObject*>(Py_TYPE(tensor)) == plain) {
        const auto* api = static_cast<const Exchange*>(PyCapsule_GetPointer(exchange, "dlpack_exchange_api"));
        described = api && api->major_version == 1 && api->describe && api->describe(tensor, &view) == 0;
    }
    if (!described) PyErr_Clear();
    return described;
}

// The same for a tuple of tensors, in the order of the members of `views`.
template <class Views>
bool describe_all(PyObject* tensors, PyObject* plain, PyObject* exchange, Views& views) {
    View each[sizeof views / sizeof(View)];
    if (PyTuple_Size(tensors) != Index(std::size(each))) return false;
    for (std::size_t i = 0; i < std::size(each); ++i) {
        if (!describe(PyTuple_GetItem(tensors, i), plain, exchange, each[i])) return false;
    }
    std::memcpy(&views, each, sizeof views);
    return true;
}

// Takes StepViews, and LoopViews or an empty tuple. False, with nothing done, if they do not fit together.
PyObject* steps(PyObject*, PyObject* arguments) {
    const char* instruction_set;
    Settings settings{};
    Activation activation, output_activation;
    PyObject *plain, *exchange, *tensors, *loop_tensors;
    if (!PyArg_ParseTuple(arguments, "siO&O&OOO!O!", &instruction_set, &settings.threads, to_activation, &activation,
                          to_activation, &output_activation, &plain, &exchange, &PyTuple_Type, &tensors, &PyTuple_Type,
                          &loop_tensors)) {
        return nullptr;
    }
    StepViews views;
    LoopViews loop_views, *loop = PyTuple_Size(loop_tensors) ? &loop_views : nullptr;
    if (!describe_all(tensors, plain, exchange, views)) Py_RETURN_FALSE;
    if (loop && !describe_all(loop_tensors, plain, exchange, *loop)) Py_RETURN_FALSE;
    const bool float64 = views.values.bits == 64;
    if (!(settings.kernels = find_kernels(instruction_set, float64))) return nullptr;
    return (float64 ? take_steps<double> : take_steps<float>)(views, loop, activation, output_activation, settings);
}

PyObject* gram(PyObject*, PyObject* arguments) {
    GramCall call{};
    Settings settings;
    if (!PyArg_ParseTuple(arguments, "O&nnndO&O&O&O&O&O&O&O&", to_settings, &settings, &call.rows, &call.features,
                          &call.outputs, &call.pull, ESN_OPERAND(x), ESN_OPERAND(y), ESN_OPERAND(weight),
                          ESN_OPERAND(origin), ESN_OPERAND(sums), ESN_OPERAND(lower), ESN_OPERAND(cross),
                          ESN_OPERAND(squares))) {
        return nullptr;
    }
    return launch(settings.kernels->gram, call, settings);
}

PyObject* ridge(PyObject*, PyObject* arguments) {
    RidgeCall call{};
    Settings settings;
    if (!PyArg_ParseTuple(arguments, "O&nnnddO&O&O&O&O&", to_settings, &settings, &call.rows, &call.features,
                          &call.outputs, &call.alpha, &call.least_share, ESN_OPERAND(x), ESN_OPERAND(y),
                          ESN_OPERAND(weights), ESN_OPERAND(bias), ESN_OPERAND(solved))) {
        return nullptr;
    }
    return launch(settings.kernels->ridge, call, settings);
}

PyObject* radius(PyObject*, PyObject* arguments) {
    RadiusCall call{};
    Settings settings;
    if (!PyArg_ParseTuple(arguments, "O&nnO&O&O&O&", to_settings, &settings, &call.network.units, &call.network.entries,
                          ESN_OPERAND(network.row_starts), ESN_OPERAND(network.columns), ESN_OPERAND(network.values),
                          ESN_OPERAND(radius))) {
        return nullptr;
    }
    return launch(settings.kernels->radius, call, settings);
}

PyObject* distinct_columns(PyObject*, PyObject* arguments) {
    SamplingCall call{};
    Settings settings;
    PyObject* capsule;
    if (!PyArg_ParseTuple(arguments, "O&OnnO&", to_settings, &settings, &capsule, &call.units, &call.fan_in,
                          ESN_OPERAND(columns))) {
        return nullptr;
    }
    call.generator = static_cast<const BitGenerator*>(PyCapsule_GetPointer(capsule, "BitGenerator"));
    return call.generator ? launch(sample_columns, call, settings) : nullptr;
}

PyObject* advise_huge_pages(PyObject*, PyObject* arguments) {
    Operand tensor;
    Index bytes;
    if (!PyArg_ParseTuple(arguments, "O&n", to_operand, &tensor, &bytes)) return nullptr;
    prefer_huge_pages(tensor.data, bytes);
    Py_RETURN_NONE;
}

PyObject* instruction_sets(PyObject*, PyObject*) {
    PyObject* names = PyTuple_New(kInstructionSets.size());
    for (std::size_t i = 0; names && i < kInstructionSets.size(); ++i) {
        PyObject* name = PyUnicode_FromString(kInstructionSets[i].name);
        if (!name || PyTuple_SetItem(names, i, name) != 0) Py_CLEAR(names);
    }
    return names;
}

PyMethodDef methods[] = {
    {"recurrence", recurrence, METH_VARARGS, nullptr},
    {"adjoint", adjoint, METH_VARARGS, nullptr},
    {"weight_gradient", weight_gradient, METH_VARARGS, nullptr},
    {"generate", generate, METH_VARARGS, nullptr},
    {"circuit", circuit, METH_VARARGS, nullptr},
    {"pooled_sums", pooled_sums, METH_VARARGS, nullptr},
    {"pooled_bank", pooled_bank, METH_VARARGS, nullptr},
    {"steps", steps, METH_VARARGS, nullptr},
    {"prepare_program", prepare_program, METH_VARARGS, nullptr},
    {"advance_program", advance_program, METH_O, nullptr},
    {"gram", gram, METH_VARARGS, nullptr},
    {"ridge", ridge, METH_VARARGS, nullptr},
    {"radius", radius, METH_VARARGS, nullptr},
    {"distinct_columns", distinct_columns, METH_VARARGS, nullptr},
    {"advise_huge_pages", advise_huge_pages, METH_VARARGS, nullptr},
    {"instruction_sets", instruction_sets, METH_NOARGS, nullptr},
    {nullptr, nullptr, 0, nullptr},
};

PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_native", nullptr, -1, methods, nullptr, nullptr, nullptr, nullptr};

}  // namespace
}  // namespace esn

PyMODINIT_FUNC PyInit__native() {
    esn::data_ptr_name = PyUnicode_InternFromString("data_ptr");
    esn::stride_name = PyUnicode_InternFromString("stride");
    esn::numel_name = PyUnicode_InternFromString("numel");
    return esn::data_ptr_name && esn::stride_name && esn::numel_name ? PyModule_Create(&esn::definition) : nullptr;
}
