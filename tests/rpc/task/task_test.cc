#include <fcntl.h>
#include <unistd.h>

#include <array>
#include <atomic>
#include <csignal>
#include <ctime>
#include <thread>

#include "rpc/system/os.h"
#include "rpc/system/workers.h"
#include "tests/support/catch.h"

namespace abacus {
namespace {

Task<int> valueAfter(Clock& clock, Duration delay, int value) {
  co_await clock.sleep(delay);
  co_return value;
}

Task<> noteAfter(Clock& clock, Duration delay, std::string& log, char letter) {
  co_await clock.sleep(delay);
  log += letter;
}

Task<> noteWhenWoken(WaitList& list, std::string& log, char letter) {
  const Finally unwound([&] { log += '.'; });
  co_await list.wait();
  log += letter;
}

Task<> holdUntilWoken(Semaphore& semaphore, uint64_t amount, WaitList& release, std::string& log,
                      char letter) {
  const auto permit = co_await semaphore.acquire(amount);
  log += letter;
  co_await release.wait();
}

Task<> stayReady() {
  for (;;) co_await yield();
}

Task<bool> thenTrue(Task<> task) {
  co_await task;
  co_return true;
}

void runAllReady() {
  while (hasReadyTasks()) runReadyTasks(SIZE_MAX);
}

struct LocalPipe {
  LocalPipe() {
    std::array<int, 2> ends{};
    require(pipe2(ends.data(), O_NONBLOCK) == 0, "cannot make a pipe");
    out = Descriptor(ends[0]);
    in = Descriptor(ends[1]);
  }
  Descriptor out;
  Descriptor in;
};

TEST_CASE("Timers fire in the order of their deadlines, and never early") {
  SystemLoop loop;
  std::string log;
  TaskGroup group;
  const Instant start = loop.now();
  group.spawn(noteAfter(loop, 40ms, log, 'c'));
  group.spawn(noteAfter(loop, 1ms, log, 'a'));
  group.spawn(noteAfter(loop, 20ms, log, 'b'));
  loop.run(group.join());
  CHECK(log == "abc");
  CHECK(loop.now() - start >= 40ms);
}

TEST_CASE("all() keeps the tasks' order, and within() gives up on a slow one") {
  SystemLoop loop;
  std::vector<Task<int>> tasks;
  tasks.push_back(valueAfter(loop, 3ms, 1));
  tasks.push_back(finished(2));
  tasks.push_back(valueAfter(loop, 1ms, 3));
  const std::vector<int> results = loop.run(all(std::move(tasks)));
  CHECK(results == std::vector{1, 2, 3});
  CHECK(loop.run(within(loop, 1h, valueAfter(loop, 1ms, 7))) == 7);
  CHECK(loop.run(within(loop, 1ms, valueAfter(loop, 1h, 7))) == std::nullopt);
  CHECK(loop.timers().next() == kNever);
}

TEST_CASE("A cancelled task unwinds and never resumes, even if it was already woken") {
  WaitList list;
  std::string log;
  TaskGroup doomed;
  TaskGroup spared;
  doomed.spawn(noteWhenWoken(list, log, 'a'));
  spared.spawn(noteWhenWoken(list, log, 'b'));
  doomed.spawn(noteWhenWoken(list, log, 'c'));
  list.wakeOne();
  doomed.cancel();
  CHECK(log == "..");
  list.wakeAll();
  runAllReady();
  CHECK(log == "..b.");
}

TEST_CASE("A semaphore serves in order, and a cancelled claim does not block the queue") {
  Semaphore semaphore(4);
  WaitList release;
  std::string log;
  TaskGroup large;
  TaskGroup rest;
  rest.spawn(holdUntilWoken(semaphore, 3, release, log, 'a'));
  large.spawn(holdUntilWoken(semaphore, 4, release, log, 'b'));
  rest.spawn(holdUntilWoken(semaphore, 1, release, log, 'c'));
  rest.spawn(holdUntilWoken(semaphore, 99, release, log, 'd'));
  runAllReady();
  CHECK(log == "a");
  large.cancel();
  runAllReady();
  CHECK(log == "ac");
  release.wakeAll();
  runAllReady();
  CHECK(log == "acd");
  rest.cancel();
  CHECK(semaphore.idle());
}

TEST_CASE("Tasks that stay ready starve neither descriptors nor timers") {
  SystemLoop loop;
  const LocalPipe pipe;
  const auto watch = loop.watch(pipe.out.get());
  TaskGroup busy;
  busy.spawn(stayReady());
  CHECK_FALSE(loop.run(within(loop, 2ms, thenTrue(watch->readable()))));
  REQUIRE(write(pipe.in.get(), "x", 1) == 1);
  CHECK(loop.run(within(loop, 10s, thenTrue(watch->readable()))));
}

TEST_CASE("An idle loop sleeps, also after work was expected") {
  SystemLoop loop;
  const auto threadCpu = [] {
    timespec time{};
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
    return std::chrono::seconds(time.tv_sec) + Duration(time.tv_nsec);
  };
  const Duration before = threadCpu();
  loop.expectWork();
  loop.run(loop.sleep(200ms));
  CHECK(threadCpu() - before < 20ms);
}

TEST_CASE("A signal that arrives after a wait was cancelled goes to the next wait") {
  SystemLoop::captureSignals({SIGUSR2});
  SystemLoop loop;
  CHECK_FALSE(loop.run(within(loop, 1ms, loop.nextSignal())));
  REQUIRE(raise(SIGUSR2) == 0);
  loop.run(loop.sleep(1ms));
  CHECK(loop.run(within(loop, 10s, loop.nextSignal())) == SIGUSR2);
}

TEST_CASE("No post from another thread is lost or leaves the loop asleep") {
  constexpr int kPosts = 2000;
  SystemLoop loop;
  std::atomic<int> handled = 0;
  WaitList complete;
  std::thread poster([&] {
    for (int i = 0; i < kPosts; ++i) {
      loop.post([&] {
        if (++handled == kPosts) complete.wakeAll();
        handled.notify_one();
      });
      handled.wait(i);
    }
  });
  std::string log;
  loop.run(noteWhenWoken(complete, log, 'a'));
  poster.join();
  CHECK(handled == kPosts);
}

TEST_CASE("A worker's job runs on after its task is cancelled") {
  SystemLoop loop;
  Workers workers(loop, 1);
  std::atomic<bool> go = false;
  std::string log;
  const auto blocked = [&] {
    go.wait(false);
    log += 'a';
  };
  CHECK_FALSE(loop.run(within(loop, 2ms, thenTrue(workers.run(blocked)))));
  go = true;
  go.notify_one();
  loop.run(workers.run([&] { log += 'b'; }));
  CHECK(log == "ab");
}

}  // namespace
}  // namespace abacus
