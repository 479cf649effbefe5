#include "rpc/system/workers.h"

#include <condition_variable>
#include <deque>
#include <mutex>
#include <thread>
#include <vector>

namespace abacus {

struct Workers::State {
  // Made and destroyed on the loop's thread.
  struct Job {
    std::function<void()> work;
    WaitList finished;
  };

  State(SystemLoop& owner, size_t limit) : loop(owner), mostThreads(limit) {}

  void submit(std::shared_ptr<Job> job) {
    {
      const std::lock_guard lock(mutex);
      queue.push_back(std::move(job));
      if (queue.size() > idleThreads && threads.size() < mostThreads) {
        threads.emplace_back([this] { serve(); });
      }
    }
    changed.notify_one();
  }

  void serve() {
    std::unique_lock lock(mutex);
    for (;;) {
      ++idleThreads;
      changed.wait(lock, [this] { return stopping || !queue.empty(); });
      --idleThreads;
      if (stopping) return;
      std::shared_ptr<Job> job = std::move(queue.front());
      queue.pop_front();
      lock.unlock();
      job->work();
      loop.post([done = std::move(job)] { done->finished.wakeAll(); });
      lock.lock();
    }
  }

  SystemLoop& loop;
  const size_t mostThreads;
  std::vector<std::thread> threads;

  std::mutex mutex;
  std::condition_variable changed;
  std::deque<std::shared_ptr<Job>> queue;
  size_t idleThreads = 0;
  bool stopping = false;
};

Workers::Workers(SystemLoop& loop, size_t mostThreads)
    : state_(std::make_unique<State>(loop, mostThreads)) {}

Workers::~Workers() {
  {
    const std::lock_guard lock(state_->mutex);
    state_->stopping = true;
  }
  state_->changed.notify_all();
  for (std::thread& thread : state_->threads) thread.join();
}

Task<> Workers::run(std::function<void()> job) {
  const auto shared = std::make_shared<State::Job>();
  shared->work = std::move(job);
  state_->submit(shared);
  co_await shared->finished.wait();
}

}  // namespace abacus
