// Lets Ctrl-C, or one team's exception, stop all the teams of a call.
#pragma once

#include <atomic>
#include <chrono>
#include <exception>
#include <thread>

namespace ttcg {

class Interrupt {
 public:
  explicit Interrupt(void (*check_signals)()) : check_signals_(check_signals) {}

  // Throws if the call should end.
  void poll() {
    if (raised_.load(std::memory_order_relaxed)) throw Cancelled{};
    if (!on_calling_thread()) return;
    // Looking for signals takes the GIL, which a busy Python thread is slow to give up.
    const auto now = Clock::now();
    if (now - last_check_ < std::chrono::milliseconds(100)) return;
    check_signals_();
    last_check_ = now;
  }

  // Runs a task inside a parallel region, which no exception may leave. The first is kept.
  template <class Task>
  void guard(const Task& task) noexcept {
    try {
      task();
    } catch (...) {
      if (!raised_.exchange(true)) error_ = std::current_exception();
    }
  }

  void rethrow() const {
    if (error_) std::rethrow_exception(error_);
  }

  bool on_calling_thread() const { return std::this_thread::get_id() == caller_; }

 private:
  using Clock = std::chrono::steady_clock;
  struct Cancelled {};

  void (*check_signals_)();
  std::thread::id caller_ = std::this_thread::get_id();
  Clock::time_point last_check_ = Clock::now();
  std::atomic<bool> raised_{false};
  std::exception_ptr error_;
};

}  // namespace ttcg
