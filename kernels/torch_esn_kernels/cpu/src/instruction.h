// A program as the binding hands it over: see program.py. It is part of call.h.
#pragma once

namespace esn {

enum class Operation {
    input, state, constant, take, join, dense, sparse,
    add, subtract, multiply, divide,
    tanh, sigmoid, relu, sqrt, reached
};

enum class Outcome { done, outdated, strayed, diverged };

// Makes one vector of `width` numbers from earlier ones.
struct Instruction {
    Operation operation;
    std::ptrdiff_t width;
    std::vector<int32_t> sources;
    std::vector<int32_t> indices;  // the places to take; or a sparse matrix's row starts, then its columns
    std::vector<double> values;    // the input's offset, a constant, or a matrix's entries row by row
};

// The first two instructions are the input and the state. The caller's arrays are contiguous.
struct ProgramCall {
    std::vector<Instruction> instructions;
    int output_vector, state_vector;
    std::ptrdiff_t batch;
    const double *input, *limits;
    void *state, *output;
};

struct Span {
    const char* data;
    std::ptrdiff_t bytes;
};

struct Checksum {
    uint32_t words[64];
};

class PreparedProgram {
public:
    virtual ~PreparedProgram() {}
    virtual Outcome advance() = 0;
};

}  // namespace esn
