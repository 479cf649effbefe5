#pragma once

#include <functional>
#include <future>
#include <memory>
#include <mutex>
#include <string>
#include <thread>

#include "fs/client/cache_setup.h"
#include "fs/library/paths.h"
#include "include/abacusfs/volume.h"
#include "rpc/system/credential.h"
#include "rpc/system/loop.h"

namespace abacus::library {

abacusfs::Error publicError(const std::string& what, const Error& error);

template <typename T>
T orThrow(const std::string& what, Result<T> result) {
  if (!result) throw publicError(what, result.error());
  return result.take();
}

// The thread that runs a client for the application's threads. Those must never drop the last
// reference to it from within work that they hand to it.
class Engine {
 public:
  struct Plan {
    Credential credential;
    std::vector<std::string> managers;
    abacusfs::Options options;
    // For a server in this process, which is then the manager. `lock` keeps others out.
    std::string serverData;
    uint64_t diskId = 0;
    std::shared_ptr<void> lock;
    CacheConfig caches;
  };

  // Throws if it cannot join the volume.
  explicit Engine(Plan plan);
  ~Engine();

  // Runs a function on the loop's thread, in order with all others.
  void post(std::function<void()> function) { loop_->post(std::move(function)); }

  // Runs the task that `work` makes on the loop's thread. `what` starts any error's message.
  template <typename T>
  std::future<T> start(std::string what, std::function<Task<Result<T>>()> work) {
    const auto promise = std::make_shared<std::promise<T>>();
    std::future<T> future = promise->get_future();
    post([this, promise, subject = std::move(what), make = std::move(work)] {
      spawn(fulfil<T>(promise, subject, make()));
    });
    return future;
  }

  template <typename Work>
  auto wait(std::string what, Work work) {
    return waitFor(std::move(what), std::function(std::move(work)));
  }

  // For any thread: a lock under which the client's state may be read. It is not taken if the loop
  // is too busy.
  std::unique_lock<std::mutex> tryLock();

  // For the loop's thread.
  void spawn(Task<> task);
  Client& client() { return *client_; }
  Paths& paths() { return *paths_; }

 private:
  template <typename T>
  T waitFor(std::string what, std::function<Task<Result<T>>()> work) {
    return start(std::move(what), std::move(work)).get();
  }

  template <typename T>
  static Task<> fulfil(std::shared_ptr<std::promise<T>> promise, std::string what,
                       Task<Result<T>> task) {
    Result<T> result = co_await task;
    if (result) {
      promise->set_value(result.take());
    } else {
      promise->set_exception(std::make_exception_ptr(publicError(what, result.error())));
    }
  }

  void run(std::promise<Status> joined, std::future<void> released);
  Task<Status> serve(Environment environment, std::promise<Status>& joined);

  Plan plan_;
  std::mutex shared_;
  // These live on the loop's thread.
  SystemLoop* loop_ = nullptr;
  Client* client_ = nullptr;
  Paths* paths_ = nullptr;
  TaskGroup* calls_ = nullptr;
  WaitList stop_;

  std::promise<void> release_;
  std::thread thread_;
};

// Owns something that may be touched only on the loop's thread, and ends it there.
template <typename T>
class OnLoop {
 public:
  OnLoop(std::shared_ptr<Engine> owner, std::unique_ptr<T> value)
      : engine(std::move(owner)), value_(value.release()) {}
  OnLoop(const OnLoop&) = delete;
  OnLoop& operator=(const OnLoop&) = delete;
  ~OnLoop() {
    engine->post([value = value_] { delete value; });
  }

  T& operator*() const { return *value_; }
  T* operator->() const { return value_; }

  const std::shared_ptr<Engine> engine;

 private:
  T* value_;
};

}  // namespace abacus::library
