// Vectors of ESN_VECTOR_BYTES bytes, on the vector extensions of GCC and Clang.
#pragma once

#define ESN_INLINE inline __attribute__((always_inline))
#define ESN_UNROLL _Pragma("GCC unroll 16")

namespace esn {
namespace {

template <class T, int Bytes = ESN_VECTOR_BYTES>
struct VectorOf {
    typedef T type __attribute__((vector_size(Bytes)));
};

template <class T>
using Vec = typename VectorOf<T>::type;

template <class T>
using Integer = std::conditional_t<sizeof(T) == 4, int32_t, int64_t>;

template <class T>
constexpr int kLanes = ESN_VECTOR_BYTES / sizeof(T);

constexpr Index ceil_div(Index size, Index unit) { return (size + unit - 1) / unit; }
constexpr Index round_up(Index size, Index unit) { return ceil_div(size, unit) * unit; }

template <class T>
ESN_INLINE Vec<T> load(const T* source) {
    Vec<T> vector;
    __builtin_memcpy(&vector, source, sizeof vector);
    return vector;
}

template <class T>
ESN_INLINE void store(T* target, Vec<T> vector) {
    typedef T Unaligned __attribute__((vector_size(ESN_VECTOR_BYTES), aligned(sizeof(T))));
    *reinterpret_cast<Unaligned*>(target) = vector;
}

template <class T>
ESN_INLINE Vec<T> splat(T value) {
    return value - Vec<T>{};
}

// Both give NaN when `value` is NaN. What a `limit` of NaN gives depends on the instruction set.
template <class V>
ESN_INLINE V at_most(V value, V limit) {
    return limit < value ? limit : value;
}

template <class V>
ESN_INLINE V at_least(V value, V limit) {
    return limit > value ? limit : value;
}

// fma is a * b + c. The build forbids the compiler to fuse on its own, so every path rounds in the same places.
#if defined(ESN_X86) || defined(ESN_NEON)
ESN_INLINE float fma(float a, float b, float c) { return __builtin_fmaf(a, b, c); }
ESN_INLINE double fma(double a, double b, double c) { return __builtin_fma(a, b, c); }
#endif

#if defined(ESN_X86)
ESN_INLINE Vec<float> fma(Vec<float> a, Vec<float> b, Vec<float> c) { return ESN_X86(fmadd_ps)(a, b, c); }
ESN_INLINE Vec<double> fma(Vec<double> a, Vec<double> b, Vec<double> c) { return ESN_X86(fmadd_pd)(a, b, c); }
ESN_INLINE Vec<float> at_most(Vec<float> value, Vec<float> limit) { return ESN_X86(min_ps)(limit, value); }
ESN_INLINE Vec<float> at_least(Vec<float> value, Vec<float> limit) { return ESN_X86(max_ps)(limit, value); }
ESN_INLINE Vec<double> at_least(Vec<double> value, Vec<double> limit) { return ESN_X86(max_pd)(limit, value); }
#elif defined(ESN_NEON)
ESN_INLINE Vec<float> fma(Vec<float> a, Vec<float> b, Vec<float> c) { return vfmaq_f32(c, a, b); }
ESN_INLINE Vec<double> fma(Vec<double> a, Vec<double> b, Vec<double> c) { return vfmaq_f64(c, a, b); }
ESN_INLINE Vec<float> at_most(Vec<float> value, Vec<float> limit) { return vminq_f32(value, limit); }
ESN_INLINE Vec<float> at_least(Vec<float> value, Vec<float> limit) { return vmaxq_f32(value, limit); }
ESN_INLINE Vec<double> at_least(Vec<double> value, Vec<double> limit) { return vmaxq_f64(value, limit); }
#else
template <class V>
ESN_INLINE V fma(V a, V b, V c) {
    return a * b + c;
}
#endif

template <class T>
ESN_INLINE T sum_lanes(Vec<T> vector) {
    T sum = 0;
    ESN_UNROLL for (int lane = 0; lane < kLanes<T>; ++lane) sum += vector[lane];
    return sum;
}

// As many values as a vector of doubles holds.
template <class T>
ESN_INLINE Vec<double> load_as_double(const T* source) {
    Vec<double> vector{};
    ESN_UNROLL for (int lane = 0; lane < kLanes<double>; ++lane) vector[lane] = source[lane];
    return vector;
}

// Lane i of the result is lane Source[i] of a followed by b.
template <class T, int... Source>
ESN_INLINE Vec<T> shuffle(Vec<T> a, Vec<T> b) {
#ifdef __clang__
    return __builtin_shufflevector(a, b, Source...);
#else
    return __builtin_shuffle(a, b, Vec<Integer<T>>{Source...});
#endif
}

// offsets[0] in the lower half and offsets[1] in the upper, by one load: loads are the limit.
ESN_INLINE uint64_t load_pair(const uint32_t* offsets) {
    uint64_t pair = offsets[0] | uint64_t(offsets[1]) << 32;
    asm("" : "+r"(pair));
    return pair;
}

// Lanes [First, First + Count) of source[offsets], as broadcasts blended in a tree. That beats the gather
// instructions, which are slow on AMD and, since the Downfall microcode, on much of Intel.
template <class T, int First, int Count, int... Lane>
ESN_INLINE Vec<T> gather(const T* source, const uint32_t* offsets, std::integer_sequence<int, Lane...> lanes) {
    if constexpr (Count == 2) {
        const uint64_t pair = load_pair(offsets + First);
        return shuffle<T, Lane + (Lane == First + 1) * kLanes<T>...>(splat(source[uint32_t(pair)]),
                                                                     splat(source[pair >> 32]));
    } else {
        return shuffle<T, Lane + (Lane >= First + Count / 2) * kLanes<T>...>(
            gather<T, First, Count / 2>(source, offsets, lanes),
            gather<T, First + Count / 2, Count / 2>(source, offsets, lanes));
    }
}

template <class T>
ESN_INLINE Vec<T> gather(const T* source, const uint32_t* offsets) {
    if constexpr (ESN_VECTOR_BYTES > 16) {
        return gather<T, 0, kLanes<T>>(source, offsets, std::make_integer_sequence<int, kLanes<T>>());
    } else if constexpr (kLanes<T> == 4) {
        return Vec<T>{source[offsets[0]], source[offsets[1]], source[offsets[2]], source[offsets[3]]};
    } else {
        return Vec<T>{source[offsets[0]], source[offsets[1]]};
    }
}

// Within each run of `Span` lanes, alternates `Block` lanes of a and of b, from the run's lower or upper half.
template <class T, int Span, int Block, bool Upper, int... Lane>
ESN_INLINE Vec<T> interleave(Vec<T> a, Vec<T> b, std::integer_sequence<int, Lane...>) {
    return shuffle<T, Lane / Block % 2 * kLanes<T> + Lane / Span * Span + Upper * Span / 2 +
                          Lane % Span / (2 * Block) * Block + Lane % Block...>(a, b);
}

// The rounds of a transposition. Those within 16 bytes are shaped like the unpack and zip instructions.
template <class T, int Distance = kLanes<T> / 2>
ESN_INLINE void transpose_rounds(Vec<T>* rows) {
    constexpr int narrow = 16 / sizeof(T);
    constexpr int span = Distance < narrow ? narrow : 2 * Distance, block = Distance < narrow ? 1 : Distance;
    constexpr auto lanes = std::make_integer_sequence<int, kLanes<T>>();
    ESN_UNROLL for (int row = 0; row < kLanes<T>; ++row) {
        if (row & Distance) continue;
        const Vec<T> a = rows[row], b = rows[row + Distance];
        rows[row] = interleave<T, span, block, false>(a, b, lanes);
        rows[row + Distance] = interleave<T, span, block, true>(a, b, lanes);
    }
    if constexpr (Distance > 1) transpose_rounds<T, Distance / 2>(rows);
}

// Starts fetching base[index] into the second-level cache. An index past the end does no harm.
template <class T>
ESN_INLINE void prefetch(const T* base, Index index) {
    __builtin_prefetch(reinterpret_cast<const void*>(reinterpret_cast<std::uintptr_t>(base) + index * sizeof(T)), 0, 2);
}

// Transposes a square of kLanes by kLanes.
template <class T>
ESN_INLINE void transpose(T* target, Index target_stride, const T* source, Index source_stride) {
    Vec<T> rows[kLanes<T>];
    ESN_UNROLL for (int row = 0; row < kLanes<T>; ++row) rows[row] = load(source + row * source_stride);
    transpose_rounds<T>(rows);
    ESN_UNROLL for (int row = 0; row < kLanes<T>; ++row) store(target + row * target_stride, rows[row]);
}

// These two touch exactly `size` values, so they serve the caller's tensors, which have no padding.
template <class T>
ESN_INLINE void copy(T* target, const T* source, Index size) {
    Index i = 0;
    for (; i + kLanes<T> <= size; i += kLanes<T>) store(target + i, load(source + i));
    for (; i < size; ++i) target[i] = source[i];
}

template <class T>
ESN_INLINE void add(T* target, const T* source, Index size) {
    Index i = 0;
    for (; i + kLanes<T> <= size; i += kLanes<T>) store(target + i, load(target + i) + load(source + i));
    for (; i < size; ++i) target[i] += source[i];
}

}  // namespace
}  // namespace esn
