#include "tests/sim/crowd.h"

#include "rpc/task/text.h"
#include "tests/sim/cluster.h"

namespace abacus::sim {
namespace {

constexpr Duration kCrowdTime = 1s;

Task<std::unique_ptr<OpenFile>> makeOwnFile(Client& client, std::string name) {
  const directory::Create request{{}, kRootInode, name, S_IFREG | 0644};
  const InodeId inode = (co_await client.create(request))->inode;
  std::unique_ptr<OpenFile> file = (co_await client.open(inode, 0, true)).take();
  const file::Write write{.data = Chain::zeros(2 * kKiB)};
  (co_await file->write(write)).take();
  (co_await file->sync(false)).take();
  co_return file;
}

Task<> keepOverwriting(World& world, OpenFile& file) {
  for (;;) {
    co_await world.sleep(1us * world.random.below(5000));
    const file::Write write{.offset = kKiB, .data = Chain::zeros(64)};
    (co_await file.write(write)).take();
    (co_await file.sync(true)).take();
  }
}

}  // namespace

CrowdFigures simulateCrowd(Crowd crowd) {
  World world(1);
  Cluster cluster(world, crowd.servers, {.config = {.stacks = crowd.busy / crowd.servers / 2}});
  std::vector<Client*> sessions;
  std::vector<std::unique_ptr<OpenFile>> files;
  for (size_t number = 0; number < crowd.clients; ++number) {
    const std::string name = concat('c', number);
    sessions.push_back(&cluster.client(name));
    files.push_back(world.run(makeOwnFile(*sessions.back(), name)));
  }
  for (size_t number = 0; number < crowd.clients; ++number) {
    world.machine(concat('c', number)).network.latency = 2ms;
  }
  TaskGroup work;
  for (size_t number = 0; number < crowd.busy; ++number) {
    work.spawn(keepOverwriting(world, *files[number]));
  }
  world.runFor(kCrowdTime);

  CrowdFigures figures;
  for (Client* client : sessions) {
    const Placer::Figures placer = client->stacks().figures();
    figures.decisions += placer.decisions;
    figures.serversPerDecision += placer.candidatesWeighed;
    figures.probesPerDecision += placer.probes;
  }
  for (const std::string& name : cluster.servers()) {
    for (const Metric& metric : cluster.server(name).metrics()) {
      if (metric.name == "abacus_host_choices_total") figures.choices += metric.value;
      if (metric.name == "abacus_host_stacks_compared_total")
        figures.stacksPerChoice += metric.value;
    }
  }
  figures.serversPerDecision /= figures.decisions;
  figures.probesPerDecision /= figures.decisions;
  figures.stacksPerChoice /= figures.choices;
  return figures;
}

}  // namespace abacus::sim
