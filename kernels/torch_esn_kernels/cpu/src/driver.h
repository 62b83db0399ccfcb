// The time loop that the recurrence, its adjoint and the closed loop share.
#pragma once

#include "schedule.h"

namespace esn {
namespace {

// What a kernel does around the product. Each sequence has a row of memory that lasts from step to step.
// The row starts with one value for each unit, padded to whole vectors: the vector that W multiplies next.
template <class T>
class Rule {
public:
    virtual ~Rule() {}

    virtual Index memory_size() const = 0;
    // Where the vector that a carry matrix multiplies starts in the row. Before `advance`, the product replaces it.
    virtual Index carried_offset() const { return 0; }
    virtual Index steps(Index sequence) const = 0;
    virtual void begin(Index sequence, T* memory) const = 0;
    // Advances the units [first, first + size), given their rows of the product, which it may overwrite.
    virtual void advance(Index sequence, Index step, Index first, int size, T* sums, T* memory) const = 0;
    virtual void after_step(Index /*sequence*/, Index /*step*/, T* /*memory*/) const {}
    virtual void end(Index sequence, const T* memory) const = 0;
};

template <class T>
struct Products {
    Products(const Matrix<T>& matrix, Method method)
        : weight(new_product(matrix, method)),
          carry(matrix.carry ? new_product(*matrix.carry, method) : nullptr),
          skips_weight(matrix.carry && matrix.entries == 0) {}

    const std::unique_ptr<const Product<T>> weight, carry;
    const bool skips_weight;
};

// Sequences that step together, longest first, so that those still running are always a prefix.
template <class T>
class Group {
public:
    Group(const Products<T>& products, const Rule<T>& rule, Index units, const Index* sequences, int count)
        : product_(*products.weight),
          carry_(products.carry.get()),
          skips_weight_(products.skips_weight),
          rule_(rule),
          units_(units),
          sequences_(sequences),
          count_(count),
          running_(count),
          stride_(round_up(rule.memory_size(), kCacheLine / sizeof(T))),
          operand_size_(round_up(product_.operand_size(count), kCacheLine / sizeof(T))),
          carried_(carry_ ? rule.carried_offset() : 0),
          memory_(product_.padded_count(count) * stride_),
          operands_((carried_ ? 4 : 2) * operand_size_) {
        for (int s = 0; s < count; ++s) rule.begin(sequences[s], memory(s));
        retire(0);
        for (Index index = 0; index < tiles(); ++index) publish(tile(index), 0);
    }

    Index steps() const { return rule_.steps(sequences_[0]); }
    Index tiles() const { return ceil_div(units_, product_.height); }
    Index sums_size() const { return product_.padded_count(count_) * Index(product_.height); }

    void advance(Index step, Index first_tile, Index end_tile, T* sums) const {
        const bool backwards = step % 2 && product_.goes_to_and_fro();
        for (Index index = first_tile; index < end_tile; ++index) {
            const Tile part = tile(backwards ? first_tile + end_tile - 1 - index : index);
            if (carry_) apply_carry(part, step, sums);
            if (skips_weight_) {
                std::fill_n(sums, part.count * product_.height, T(0));
            } else {
                product_.multiply(operand(step), part, sums);
            }
            for (int s = 0; s < part.count; ++s) {
                rule_.advance(sequences_[s], step, part.first, part.size, sums + s * product_.height, memory(s));
            }
            publish(part, step + 1);
        }
    }

    void after_step(Index step) {
        for (int s = 0; s < running_; ++s) rule_.after_step(sequences_[s], step, memory(s));
        retire(step + 1);
    }

    void end() const {
        for (int s = 0; s < count_; ++s) rule_.end(sequences_[s], memory(s));
    }

private:
    T* memory(int s) const { return memory_.data() + s * stride_; }
    T* operand(Index step) const { return operands_.data() + step % 2 * operand_size_; }
    T* carry_operand(Index step) const { return operand(step) + (carried_ ? 2 * operand_size_ : 0); }

    Tile tile(Index index) const {
        const Index first = index * product_.height;
        return {first, static_cast<int>(at_most<Index>(units_ - first, product_.height)), running_};
    }

    void publish(Tile part, Index step) const {
        const T* first = memory(0) + part.first;
        if (!carried_ || !skips_weight_) product_.publish(operand(step), part, first, stride_);
        if (carried_) carry_->publish(carry_operand(step), part, first + carried_, stride_);
    }

    void apply_carry(Tile part, Index step, T* sums) const {
        carry_->multiply(carry_operand(step), part, sums);
        for (int s = 0; s < part.count; ++s) copy(memory(s) + carried_ + part.first, sums + s * product_.height, part.size);
    }

    void retire(Index step) {
        while (running_ > 0 && rule_.steps(sequences_[running_ - 1]) <= step) --running_;
    }

    const Product<T>& product_;
    const Product<T>* const carry_;
    const bool skips_weight_;
    const Rule<T>& rule_;
    const Index units_, *const sequences_;
    const int count_;
    int running_;
    const Index stride_, operand_size_, carried_;
    const Buffer<T> memory_, operands_;
};

template <class T>
void run(const Matrix<T>& matrix, const Rule<T>& rule, const Call& call, const Plan& plan, Team& team) {
    const Products<T> products(matrix, plan.method);
    run_groups<T>(call, plan, team, [&](const Index* sequences, int count) {
        return Group<T>(products, rule, matrix.units, sequences, count);
    });
}

}  // namespace
}  // namespace esn
