// The binding of programs, for module.cpp alone. A step takes microseconds, so it keeps the GIL.
#pragma once

#include "step.h"

namespace esn {
namespace {

const Kernels* find_kernels(const char* name, bool float64);
int to_operand(PyObject* tensor, void* target);

// What a program was made from. It reads the tensors' memory, since their version counters miss writes through
// `.data` or NumPy. The caller keeps the objects alive.
class Watch {
public:
    Watch(const Kernels& kernels, const Exchange* exchange) : kernels_(kernels), exchange_(exchange) {}

    void add_dictionary(PyObject* dictionary) {
        dictionaries_.push_back({dictionary, {}});
        PyObject *key, *value;
        for (Py_ssize_t position = 0; PyDict_Next(dictionary, &position, &key, &value);) {
            dictionaries_.back().items.emplace_back(key, value);
        }
    }

    bool add_tensor(PyObject* tensor, Index bytes) {
        const char* data = address(tensor);
        if (!data && bytes && !PyErr_Occurred()) PyErr_SetString(PyExc_ValueError, "a tensor has no memory");
        if (PyErr_Occurred()) return false;
        tensors_.push_back(tensor), spans_.push_back({data, bytes});
        return true;
    }

    // Call it after the last tensor is added.
    void seal() { checksum_ = checksum(); }

    bool is_unchanged() const {
        for (const Dictionary& each : dictionaries_) {
            if (PyDict_Size(each.object) != Index(each.items.size())) return false;
            Py_ssize_t position = 0;
            for (const auto& item : each.items) {
                PyObject *key, *value;
                if (!PyDict_Next(each.object, &position, &key, &value) || item != std::pair(key, value)) return false;
            }
        }
        for (std::size_t i = 0; i < tensors_.size(); ++i) {
            if (address(tensors_[i]) != spans_[i].data) return false;
        }
        const Checksum now = checksum();
        return std::memcmp(&now, &checksum_, sizeof now) == 0;
    }

private:
    struct Dictionary {
        PyObject* object;
        std::vector<std::pair<PyObject*, PyObject*>> items;
    };

    Checksum checksum() const {
        Checksum result;
        kernels_.checksum(spans_.data(), spans_.size(), result);
        return result;
    }

    const char* address(PyObject* tensor) const {
        if (View view; exchange_) {  // which takes a fraction of the time
            return exchange_->describe(tensor, &view) == 0 ? static_cast<char*>(view.data) + view.byte_offset : nullptr;
        }
        static PyObject* const name = PyUnicode_InternFromString("data_ptr");
        PyObject* number = name ? PyObject_CallMethodObjArgs(tensor, name, nullptr) : nullptr;
        const void* data = number ? PyLong_AsVoidPtr(number) : nullptr;
        Py_XDECREF(number);
        return static_cast<const char*>(data);
    }

    const Kernels& kernels_;
    const Exchange* exchange_;
    std::vector<Dictionary> dictionaries_;
    std::vector<PyObject*> tensors_;
    std::vector<Span> spans_;
    Checksum checksum_{};
};

struct WatchedProgram {
    std::unique_ptr<PreparedProgram> program;
    Watch watch;
};

template <class T>
bool read_array(PyObject* bytes, std::vector<T>& array) {
    char* data;
    Py_ssize_t size;
    if (PyBytes_AsStringAndSize(bytes, &data, &size) != 0) return false;
    array.resize(size / sizeof(T));
    if (!array.empty()) std::memcpy(array.data(), data, array.size() * sizeof(T));
    return true;
}

bool read_instruction(PyObject* fields, Instruction& instruction) {
    int operation;
    PyObject *sources, *indices, *values;
    if (!PyArg_ParseTuple(fields, "inSSS", &operation, &instruction.width, &sources, &indices, &values)) return false;
    instruction.operation = static_cast<Operation>(operation);
    return read_array(sources, instruction.sources) && read_array(indices, instruction.indices) &&
           read_array(values, instruction.values);
}

int to_address(PyObject* tensor, void* target) {
    Operand operand;
    if (!to_operand(tensor, &operand)) return 0;
    *static_cast<void**>(target) = operand.data;
    return 1;
}

WatchedProgram* program_of(PyObject* handle) {
    return static_cast<WatchedProgram*>(PyCapsule_GetPointer(handle, "program"));
}

PyObject* prepare_program(PyObject*, PyObject* arguments) try {
    ProgramCall call{};
    const char* instruction_set;
    int float64;
    PyObject *instructions, *dictionaries, *tensors, *capsule;
    if (!PyArg_ParseTuple(arguments, "spO!(ii)(nO&O&O&O&)O!O!O", &instruction_set, &float64, &PyList_Type,
                          &instructions, &call.output_vector, &call.state_vector, &call.batch, to_address, &call.input,
                          to_address, &call.limits, to_address, &call.state, to_address, &call.output, &PyList_Type,
                          &dictionaries, &PyList_Type, &tensors, &capsule)) {
        return nullptr;
    }
    const Kernels* kernels = find_kernels(instruction_set, float64);
    if (!kernels) return nullptr;
    for (Index i = 0; i < PyList_Size(instructions); ++i) {
        if (!read_instruction(PyList_GetItem(instructions, i), call.instructions.emplace_back())) return nullptr;
    }
    const auto* exchange = static_cast<const Exchange*>(
        capsule == Py_None ? nullptr : PyCapsule_GetPointer(capsule, "dlpack_exchange_api"));
    if (PyErr_Occurred()) return nullptr;
    if (exchange && (exchange->major_version != 1 || !exchange->describe)) exchange = nullptr;
    std::unique_ptr<WatchedProgram> watched(new WatchedProgram{nullptr, Watch(*kernels, exchange)});
    watched->program.reset(kernels->new_program(call));
    for (Index i = 0; i < PyList_Size(dictionaries); ++i) {
        watched->watch.add_dictionary(PyList_GetItem(dictionaries, i));
    }
    for (Index i = 0; i < PyList_Size(tensors); ++i) {
        PyObject* tensor;
        Index bytes;
        if (!PyArg_ParseTuple(PyList_GetItem(tensors, i), "On", &tensor, &bytes)) return nullptr;
        if (!watched->watch.add_tensor(tensor, bytes)) return nullptr;
    }
    watched->watch.seal();
    PyObject* handle = PyCapsule_New(watched.get(), "program", [](PyObject* own) { delete program_of(own); });
    if (handle) watched.release();
    return handle;
} catch (const std::bad_alloc&) {
    return PyErr_NoMemory();
} catch (const std::exception& error) {
    PyErr_SetString(PyExc_ValueError, error.what());
    return nullptr;
}

PyObject* advance_program(PyObject*, PyObject* handle) {
    WatchedProgram* watched = program_of(handle);
    const bool unchanged = watched && watched->watch.is_unchanged();
    if (PyErr_Occurred()) return nullptr;
    return PyLong_FromLong(static_cast<long>(unchanged ? watched->program->advance() : Outcome::outdated));
}

}  // namespace
}  // namespace esn
