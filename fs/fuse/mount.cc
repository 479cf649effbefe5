#include "fs/fuse/mount.h"

#include "fs/fuse/channel.h"
#include "rpc/system/os.h"
#include "rpc/task/log.h"

namespace abacus {
namespace {

// How long an unmounted client goes on trying to write back to a volume that does not answer.
constexpr Duration kWriteBackPatience = 10min;
constexpr Duration kDrainPatience = 2s;

Task<Done> untilDone(Task<> task) {
  co_await task;
  co_return Done{};
}

// The task's result, or nothing if it was cancelled because a signal came first.
template <typename T>
Task<std::optional<T>> unlessSignalled(SystemLoop& loop, Task<T> task) {
  std::optional<T> result;
  std::optional<int> signal;
  WaitList either;
  TaskGroup racing;
  racing.spawn(detail::storeResult(std::move(task), result, &either));
  racing.spawn(detail::storeResult(loop.nextSignal(), signal, &either));
  while (!result && !signal) co_await either.wait();
  co_return result;
}

Task<Status> serveKernel(SystemLoop& loop, Client& client, const MountConfig& config,
                         std::function<void()> onUsable) {
  auto adaptor = std::make_unique<fuse::Adaptor>(loop, client, config.mountpoint);
  fuse::Channel channel(loop, *adaptor);
  CO_TRY(channel.mount(config));
  TaskGroup serving;
  serving.spawn(channel.serve(std::move(onUsable)));
  co_await unlessSignalled(loop, untilDone(serving.join()));

  co_await within(loop, kDrainPatience, untilDone(adaptor->drain()));
  serving.cancel();
  adaptor->stop();
  channel.unmount();
  adaptor.reset();  // its threads use the channel
  co_return Done{};
}

}  // namespace

Task<Status> runMount(SystemLoop& loop, Environment environment, MountConfig config,
                      std::function<void()> onUsable) {
  Client client(environment, config.managers, config.cacheBytes);
  client.setName(concat(hostName(), ':', config.mountpoint));
  client.node().runtime.metering = config.metering;
  config.onSession(&client);
  const Finally ending([&] { config.onSession(nullptr); });
  CO_TRY(co_await client.join());
  const Status served = co_await serveKernel(loop, client, config, std::move(onUsable));
  const auto ended =
      co_await unlessSignalled(loop, within(loop, kWriteBackPatience, client.finish()));
  CO_TRY(served);
  if (!ended || !*ended)
    co_return Error{EIO, "gave up on writing back: the volume does not answer"};
  if (!(*ended)->ok()) {
    co_return Error{EIO, concat("some writes were lost: ", (*ended)->error().describe())};
  }
  co_return Done{};
}

}  // namespace abacus
