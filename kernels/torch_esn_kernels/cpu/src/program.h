// Running a program a step at a time. Its indices are checked and its matrices packed once, beforehand.
#pragma once

#include "rules.h"

namespace esn {
namespace {

template <class T>
class Program final : public PreparedProgram {
public:
    explicit Program(const ProgramCall& call)
        : batch_(call.batch),
          input_(call.input),
          limits_(call.limits),
          state_(static_cast<T*>(call.state)),
          output_(static_cast<T*>(call.output)) {
        const auto& instructions = call.instructions;
        require(instructions.size() >= 2 && instructions[0].operation == Operation::input &&
                instructions[1].operation == Operation::state);
        nodes_.reserve(instructions.size());  // they point to each other
        std::vector<int32_t> uses{call.output_vector, call.state_vector};
        for (const Instruction& each : instructions) uses.insert(uses.end(), each.sources.begin(), each.sources.end());
        std::sort(uses.begin(), uses.end());
        for (const Instruction& instruction : instructions) nodes_.push_back(prepared(instruction, uses));
        offset_ = instructions[0].values;
        result_ = earlier(call.output_vector), next_state_ = earlier(call.state_vector);
        require(next_state_->width == nodes_[1].width);
        pending_ = Buffer<T>(batch_ * next_state_->width);
    }

    Outcome advance() override {
        const Index channels = nodes_[0].width, size = nodes_[1].width, outputs = result_->width;
        for (Index sequence = 0; sequence < batch_; ++sequence) {
            for (Index k = 0; k < channels; ++k) {
                const double value = input_[sequence * channels + k];
                if (!(limits_[k] <= value && value <= limits_[channels + k])) return Outcome::strayed;
                nodes_[0].numbers[k] = T(value - offset_[k]);
            }
            copy(nodes_[1].numbers, state_ + sequence * size, size);
            for (const Node& node : nodes_) compute(node);
            if (!is_finite(*result_) || !is_finite(*next_state_)) return Outcome::diverged;
            copy(output_ + sequence * outputs, result_->numbers, outputs);
            copy(pending_.data() + sequence * size, next_state_->numbers, size);
        }
        copy(state_, pending_.data(), batch_ * size);
        return Outcome::done;
    }

private:
    static constexpr int kChains = 4, kBlock = kChains * kLanes<T>;
    using P = Pack<T, kChains>;

    struct Node {
        Operation operation;
        Index width;
        T* numbers;         // padded to whole blocks; the padding may hold anything
        Buffer<T> storage;  // of the numbers, unless they take the place of the first source's
        std::vector<const Node*> sources;
        std::vector<int32_t> places;
        bool in_one_run = false;  // whether the places follow each other
        Buffer<T> weights;        // of a dense product
        Buffer<T> operand;        // of a sparse one
        std::unique_ptr<GatherProduct<T>> product;
    };

    static void require(bool sound) {
        if (!sound) throw std::invalid_argument("the program's sizes and indices do not fit together");
    }

    const Node* earlier(Index number) const {
        require(number >= 0 && number < Index(nodes_.size()));
        return &nodes_[number];
    }

    // `uses` holds the number of a vector once for each time that it is read.
    Node prepared(const Instruction& instruction, const std::vector<int32_t>& uses) const {
        const Index width = instruction.width, values = instruction.values.size();
        require(width >= 0 && width < (1 << 30));
        Node node;
        node.operation = instruction.operation, node.width = width;
        node.storage = Buffer<T>(round_up(width, kBlock)), node.numbers = node.storage.data();
        Index total = 0;
        for (const int32_t source : instruction.sources) {
            node.sources.push_back(earlier(source));
            total += node.sources.back()->width;
        }
        const Index count = node.sources.size();
        switch (node.operation) {
            case Operation::state: break;
            case Operation::input:
            case Operation::constant:
                require(values == width);
                std::copy_n(instruction.values.data(), width, node.numbers);
                break;
            case Operation::take:
                node.places = instruction.indices, node.in_one_run = width > 0;
                require(count == 1 && Index(node.places.size()) == width);
                for (Index i = 0; i < width; ++i) {
                    require(node.places[i] >= 0 && node.places[i] < total);
                    node.in_one_run &= node.places[i] == node.places[0] + i;
                }
                break;
            case Operation::join: require(total == width); break;
            case Operation::dense:
                require(count == 1 && values == width * total);
                pack_dense(node, instruction.values, total);
                break;
            case Operation::sparse:
                require(count == 1 && Index(instruction.indices.size()) == width + 1 + values);
                pack_sparse(node, instruction, total);
                break;
            default:
                require(node.operation >= Operation::add && node.operation <= Operation::reached);
                require(count == (node.operation <= Operation::divide ? 2 : 1));
                for (const Node* source : node.sources) require(source->width == width);
                // Writing over a source that nothing else reads keeps a step within the first-level cache.
                const auto reads = std::equal_range(uses.begin(), uses.end(), instruction.sources[0]);
                if (reads.second - reads.first == 1 && node.sources[0]->operation != Operation::constant) {
                    node.storage = {}, node.numbers = node.sources[0]->numbers;
                }
        }
        return node;
    }

    // A wide matrix, such as a readout's, is kept by rows. Any other is kept by blocks of rows, column after column.
    static void pack_dense(Node& node, const std::vector<double>& values, Index columns) {
        const bool wide = columns > node.width;
        node.weights = Buffer<T>((wide ? node.width : round_up(node.width, kBlock)) * columns);
        for (Index row = 0; row < node.width; ++row) {
            for (Index column = 0; column < columns; ++column) {
                const Index by_rows = row * columns + column;
                const Index by_blocks = (row / kBlock * columns + column) * kBlock + row % kBlock;
                node.weights[wide ? by_rows : by_blocks] = T(values[by_rows]);
            }
        }
    }

    // The product takes a square matrix, so this one is filled up with empty rows or columns.
    static void pack_sparse(Node& node, const Instruction& instruction, Index columns) {
        const Index units = at_least(node.width, columns), entries = instruction.values.size();
        const int32_t *given = instruction.indices.data(), *indices = given + node.width + 1;
        require(given[0] == 0 && given[node.width] == entries && std::is_sorted(given, indices));
        for (Index entry = 0; entry < entries; ++entry) require(indices[entry] >= 0 && indices[entry] < columns);
        std::vector<int32_t> starts(given, indices);
        starts.resize(units + 1, starts.back());
        const std::vector<T> values(instruction.values.begin(), instruction.values.end());
        Matrix<T> matrix{};
        matrix.units = units, matrix.entries = entries;
        matrix.starts = starts.data(), matrix.columns = indices, matrix.values = values.data();
        node.product.reset(new GatherProduct<T>(matrix));
        node.operand = Buffer<T>(node.product->operand_size(1));
    }

    static void compute(const Node& node) {
        T* y = node.numbers;
        const T* x = node.sources.empty() ? nullptr : node.sources.front()->numbers;
        const T* z = node.sources.empty() ? nullptr : node.sources.back()->numbers;
        const Index width = node.width;
#define ESN_BLOCKS(...)                                                   \
    for (Index i = 0; i < width; i += kBlock) (__VA_ARGS__).to(y + i); \
    break
        switch (node.operation) {
            case Operation::add: ESN_BLOCKS(P::from(x + i) + P::from(z + i));
            case Operation::subtract: ESN_BLOCKS(P::from(x + i) - P::from(z + i));
            case Operation::multiply: ESN_BLOCKS(P::from(x + i) * P::from(z + i));
            case Operation::divide: ESN_BLOCKS(P::from(x + i) / P::from(z + i));
            case Operation::tanh: ESN_BLOCKS(activate<Activation::tanh>(P::from(x + i)));
            case Operation::sigmoid: ESN_BLOCKS(activate<Activation::sigmoid>(P::from(x + i)));
            case Operation::relu: ESN_BLOCKS(activate<Activation::relu>(P::from(x + i)));
            case Operation::reached: ESN_BLOCKS(P::from(x + i).if_negative(P(0), P(1)));
            case Operation::sqrt:
                for (Index i = 0; i < width; ++i) y[i] = std::sqrt(x[i]);
                break;
            case Operation::take:
                if (node.in_one_run) return copy(y, x + node.places[0], width);
                for (Index i = 0; i < width; ++i) y[i] = x[node.places[i]];
                break;
            case Operation::join:
                for (const Node* source : node.sources) copy(y, source->numbers, source->width), y += source->width;
                break;
            case Operation::dense: return multiply_dense(node, x, node.sources[0]->width, y);
            case Operation::sparse:
                copy(node.operand.data(), x, node.sources[0]->width);
                for (Index first = 0; first < width; first += kTile<T>) {
                    const Tile tile{first, static_cast<int>(at_most<Index>(width - first, kTile<T>)), 1};
                    node.product->multiply(node.operand.data(), tile, y + first);
                }
                break;
            default: break;
        }
#undef ESN_BLOCKS
    }

    static void multiply_dense(const Node& node, const T* x, Index columns, T* y) {
        const T* weights = node.weights.data();
        if (columns > node.width) {
            for (Index row = 0; row < node.width; ++row) y[row] = T(dot<false>(weights + row * columns, x, columns));
            return;
        }
        for (Index row = 0; row < node.width; row += kBlock) {
            P sum(0);
            for (Index column = 0; column < columns; ++column, weights += kBlock) {
                sum = fma(P::from(weights), P(x[column]), sum);
            }
            sum.to(y + row);
        }
    }

    // Zero times a number is zero only if that number is finite.
    static bool is_finite(const Node& node) {
        P sums(0);
        Index i = 0;
        for (; i + kBlock <= node.width; i += kBlock) sums = fma(P::from(&node.numbers[i]), P(0), sums);
        T sum = sum_lanes<T>((sums[0] + sums[1]) + (sums[2] + sums[3]));
        for (; i < node.width; ++i) sum += node.numbers[i] * 0;
        return sum == 0;
    }

    const Index batch_;
    const double *const input_, *const limits_;
    T *const state_, *const output_;
    std::vector<Node> nodes_;
    std::vector<double> offset_;
    const Node *result_, *next_state_;
    Buffer<T> pending_;  // the next states, until every sequence has one
};

template <class T>
PreparedProgram* new_program(const ProgramCall& call) {
    return new Program<T>(call);
}

}  // namespace
}  // namespace esn
