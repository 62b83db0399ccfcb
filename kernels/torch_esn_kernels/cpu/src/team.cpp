#include "team.h"

#include <algorithm>
#include <deque>
#include <exception>
#include <memory>
#include <mutex>
#include <numeric>
#include <system_error>
#include <thread>
#include <utility>
#include <vector>

#include "buffer.h"

#ifndef _WIN32
#include <dlfcn.h>
#include <pthread.h>
#endif

#ifdef __x86_64__
#include <xmmintrin.h>
#endif

namespace esn {
namespace {

using namespace std::chrono_literals;
using Clock = Team::Clock;

constexpr auto kPollInterval = 200ms;

#if defined(__x86_64__)
constexpr uint64_t kFlushBits = 0x8040;  // MXCSR: flush to zero, denormals are zero
uint64_t float_mode() { return _mm_getcsr(); }
void set_float_mode(uint64_t mode) { _mm_setcsr(static_cast<unsigned>(mode)); }
void relax() { _mm_pause(); }
#elif defined(__aarch64__)
constexpr uint64_t kFlushBits = 1 << 24;  // FPCR: flush to zero
uint64_t float_mode() {
    uint64_t mode;
    asm volatile("mrs %0, fpcr" : "=r"(mode));
    return mode;
}
void set_float_mode(uint64_t mode) { asm volatile("msr fpcr, %0" : : "r"(mode)); }
void relax() { asm volatile("yield"); }
#else
constexpr uint64_t kFlushBits = 0;
uint64_t float_mode() { return 0; }
void set_float_mode(uint64_t) {}
void relax() {}
#endif

// `parallel(body, argument, threads, flags)` runs an OpenMP region.
using Parallel = void (*)(void (*)(void*), void*, unsigned, unsigned);

#ifdef _WIN32
Parallel loaded_openmp() { return nullptr; }  // PyTorch's runtime there has another interface
void in_forked_children(void (*)()) {}
void give_way() { std::this_thread::yield(); }  // a sleep would last a whole tick of 15 ms
#else
Parallel loaded_openmp() { return reinterpret_cast<Parallel>(dlsym(RTLD_DEFAULT, "GOMP_parallel")); }
void in_forked_children(void (*handler)()) { pthread_atfork(nullptr, nullptr, handler); }
void give_way() { std::this_thread::sleep_for(50us); }
#endif

// A state that decays passes through the denormals, where many CPUs are a hundred times slower.
class FlushDenormals {
public:
    explicit FlushDenormals(bool flush) { set_float_mode(flush ? saved_ | kFlushBits : saved_ & ~kFlushBits); }
    ~FlushDenormals() { set_float_mode(saved_); }

private:
    uint64_t saved_ = float_mode();
};

// Spins briefly, then hands the core to whichever thread is being waited for.
template <class Ready>
void wait_until(Ready ready) {
    const auto patience = Clock::now() + 50us;
    for (unsigned spins = 1; !ready(); ++spins) {
        if (spins % 16 != 0 || Clock::now() < patience) {
            relax();
        } else {
            give_way();
        }
    }
}

// Admits helpers to a body for as long as the caller is in it. A late helper touches only this object.
class Gate {
public:
    explicit Gate(std::function<void(int)> body) : body_(std::move(body)) {}

    void help() {
        inside_.fetch_add(1);
        if (open_.load()) body_(arrivals_.fetch_add(1) + 1);
        inside_.fetch_sub(1);
    }

    void close() { open_.store(false); }
    bool empty() const { return inside_.load() == 0; }

private:
    std::function<void(int)> body_;
    std::atomic<bool> open_{true};
    std::atomic<int> inside_{0}, arrivals_{0};
};

// PyTorch's OpenMP threads spin for milliseconds after each of its ops, so threads of our own would have to
// fight them for the cores. We borrow them instead, through the runtime that PyTorch has already loaded.
class BorrowedPool {
public:
    BorrowedPool() {
        in_forked_children([] { forked_.store(true); });
    }

    // Runs lead() here and help() on the other threads. False, with nothing run, if the pool is of no use.
    bool run(int threads, const std::function<void()>& lead, const std::function<void()>& help) {
        if (!parallel_ || forked_.load() || Clock::now() < crowded_until_.load()) return false;
        const auto caller = std::this_thread::get_id();
        const auto start = Clock::now();
        Clock::duration useful{};
        std::function<void()> region = [&] {
            if (std::this_thread::get_id() != caller) return help();
            const auto entered = Clock::now();
            lead();
            useful = Clock::now() - entered;
        };
        parallel_([](void* body) { (*static_cast<std::function<void()>*>(body))(); }, &region, threads, 0);
        // A region waits for all its threads. If that took long, the cores are taken: keep away for a while.
        const auto end = Clock::now();
        const auto lost = end - start - useful;
        if (lost > 1ms) crowded_until_.store(end + std::min<Clock::duration>(50 * lost, 1s));
        return true;
    }

private:
    Parallel parallel_ = loaded_openmp();
    std::atomic<Clock::time_point> crowded_until_{Clock::time_point{}};
    static inline std::atomic<bool> forked_{false};  // a child inherits the pool but not its threads
} borrowed_pool;

struct alignas(kCacheLine) Counter {
    std::atomic<int64_t> value{0};
};

}  // namespace

Team::Team(int size, std::function<bool()> interrupted)
    : size_(std::max(size, 1)), interrupted_(std::move(interrupted)), next_poll_(Clock::now() + kPollInterval) {}

bool Team::stopped(int worker) {
    if (stopped_.load(std::memory_order_relaxed)) return true;
    if (worker != 0 || !interrupted_ || Clock::now() < next_poll_) return false;
    FlushDenormals for_signal_handlers(false);
    if (interrupted_()) stopped_.store(true);
    next_poll_ = Clock::now() + kPollInterval;
    return stopped_.load();
}

void Team::run(int workers, const std::function<void(int)>& body) {
    std::exception_ptr failure;
    std::mutex failure_mutex;
    const auto work = [&](int worker) {
        if (worker >= workers) return;
        try {
            FlushDenormals flush(true);
            body(worker);
        } catch (const std::exception&) {
            std::lock_guard<std::mutex> lock(failure_mutex);
            failure = std::current_exception();
            stopped_.store(true);
        }
    };
    if (workers == 1) {
        work(0);
    } else {
        const auto gate = std::make_shared<Gate>(work);
        const auto help = [gate] { gate->help(); };
        const auto lead = [&] {
            work(0);
            gate->close();
            wait_until([&] {
                stopped(0);
                return gate->empty();
            });
        };
        // The whole pool is asked for, since OpenMP ends the threads that a smaller region leaves out.
        if (!borrowed_pool.run(size_, lead, help)) {
            try {
                for (int helper = 1; helper < workers; ++helper) std::thread(help).detach();
            } catch (const std::exception&) {
                // Out of threads: those that did start share the work.
            }
            lead();
        }
    }
    if (failure) std::rethrow_exception(failure);
}

void Team::for_each(int workers, int64_t tasks, const std::function<void(int, int64_t)>& task) {
    std::atomic<int64_t> next{0};
    run(static_cast<int>(std::clamp<int64_t>(tasks, 1, workers)), [&](int worker) {
        for (int64_t index; (index = next.fetch_add(1)) < tasks && !stopped(worker);) task(worker, index);
    });
}

bool Team::await(int worker, const std::atomic<int64_t>& count, int64_t least) {
    if (count.load() < least) wait_until([&] { return count.load() >= least || stopped(worker); });
    return count.load() >= least;
}

void Team::in_turns(int workers, int64_t tasks, const std::function<bool(int, int64_t)>& turn) {
    const int64_t first_to_yield = workers > 1 ? tasks - 2 * workers : tasks;
    std::deque<int64_t> waiting(tasks);
    std::iota(waiting.begin(), waiting.end(), 0);
    std::mutex mutex;
    run(static_cast<int>(std::clamp<int64_t>(tasks, 1, workers)), [&](int worker) {
        for (std::unique_lock<std::mutex> lock(mutex); !waiting.empty();) {
            const int64_t index = waiting.front();
            waiting.pop_front();
            lock.unlock();
            bool unfinished;
            do {
                if (stopped(worker)) return;
                unfinished = turn(worker, index);
            } while (unfinished && index < first_to_yield);
            lock.lock();
            if (unfinished) waiting.push_back(index);
        }
    });
}

void Team::in_lockstep(int parts, int64_t steps, const std::function<void(int64_t, int)>& part,
                       const std::function<void(int64_t)>& after) {
    std::vector<Counter> unclaimed(parts);  // the first step for which each part is still to be taken
    Counter current, finished;
    run(parts, [&](int worker) {
        for (int64_t step; (step = current.value.load()) < steps && !stopped(worker);) {
            // A worker starts with its own part, whose weights are in its cache, then takes what is left.
            for (int offset = 0; offset < parts; ++offset) {
                const int index = (worker + offset) % parts;
                auto& claim = unclaimed[index].value;
                int64_t expected = step;
                if (claim.load() != step || !claim.compare_exchange_strong(expected, step + 1)) continue;
                part(step, index);
                if (finished.value.fetch_add(1) + 1 == (step + 1) * parts) {
                    after(step);
                    current.value.store(step + 1);
                    break;
                }
            }
            wait_until([&] { return current.value.load() != step || stopped_.load(); });
        }
    });
}

}  // namespace esn
