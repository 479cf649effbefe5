#include "fs/fuse/mount.h"

#include "fs/fuse/channel.h"
#include "rpc/system/os.h"
#include "rpc/task/log.h"

namespace abacus {
namespace {

// A mount that is ending writes back for as long as the servers take data. Once they have stopped,
// it gives up after this long. A signal shortens that, but still leaves time for a failover.
constexpr Duration kWriteBackPatience = 10min;
constexpr Duration kSignalledPatience = 30s;
constexpr Duration kProgressRecheck = 1s;
constexpr Duration kDrainPatience = 2s;

Task<Done> untilDone(Task<> task) {
  co_await task;
  co_return Done{};
}

// Runs a task while listening for the next signal. Destroying it cancels the task.
template <typename T>
struct SignalRace {
  SignalRace(SystemLoop& loop, Task<T> task) {
    racing.spawn(detail::storeResult(std::move(task), result, &either));
    racing.spawn(detail::storeResult(loop.nextSignal(), signal, &either));
  }

  std::optional<T> result;
  std::optional<int> signal;
  WaitList either;
  TaskGroup racing;
};

Task<> untilDoneOrSignalled(SystemLoop& loop, Task<> task) {
  SignalRace<Done> race(loop, untilDone(std::move(task)));
  while (!race.result && !race.signal) co_await race.either.wait();
}

// The task's result, or nothing if it was cancelled because the servers did nothing for `patience`.
template <typename T>
Task<std::optional<T>> whileServersWork(SystemLoop& loop, Client& client, Duration patience,
                                        Task<T> task) {
  SignalRace<T> race(loop, std::move(task));
  uint64_t progress = client.progress();
  Instant waitingSince = loop.now();
  while (!race.result && loop.now() < waitingSince + patience) {
    co_await race.either.waitFor(loop, kProgressRecheck);
    const uint64_t before = std::exchange(progress, client.progress());
    if (progress != before) waitingSince = loop.now();
    if (!std::exchange(race.signal, std::nullopt)) continue;
    logInfo("still writing back; only SIGKILL abandons data that the servers are taking");
    patience = kSignalledPatience;
    waitingSince = loop.now();
  }
  co_return race.result;
}

Task<Status> serveKernel(SystemLoop& loop, Client& client, const MountConfig& config,
                         std::function<void()> onUsable) {
  fuse::OwnMount mount(config.mountpoint);
  auto adaptor = std::make_unique<fuse::Adaptor>(loop, client, mount);
  fuse::Channel channel(loop, *adaptor, mount);
  CO_TRY(channel.mount(config));
  TaskGroup serving;
  serving.spawn(channel.serve(std::move(onUsable)));
  co_await untilDoneOrSignalled(loop, serving.join());

  const auto collected = co_await whileServersWork(loop, client, kSignalledPatience,
                                                   untilDone(adaptor->collectWrites()));
  co_await within(loop, kDrainPatience, untilDone(adaptor->drain()));
  serving.cancel();
  adaptor->stop();
  channel.unmount();
  adaptor.reset();  // its threads use the channel
  if (!collected) co_return Error{EIO, "gave up on stores to mappings: the volume does not answer"};
  co_return Done{};
}

}  // namespace

Task<Status> runMount(SystemLoop& loop, Environment environment, MountConfig config,
                      std::function<void()> onUsable) {
  CacheSetup caches = CO_TRY(CacheSetup::claim(loop, config.caches, config.volumeId));
  Client client(environment, config.managers, config.cacheBytes);
  client.setName(concat(hostName(), ':', config.mountpoint));
  client.node().runtime.metering = config.metering;
  config.onSession(&client);
  const Finally ending([&] { config.onSession(nullptr); });
  CO_TRY(co_await caches.join(client));
  const Status served = co_await serveKernel(loop, client, config, std::move(onUsable));
  const auto ended = co_await whileServersWork(loop, client, kWriteBackPatience, client.finish());
  CO_TRY(served);
  if (!ended) co_return Error{EIO, "gave up on writing back: the volume does not answer"};
  if (ended->code() == Client::kStillLogged) co_return *ended;
  if (!ended->ok()) {
    co_return Error{EIO, concat("some writes were lost: ", ended->error().describe())};
  }
  co_return Done{};
}

}  // namespace abacus
