#include "tools/cli/admin.h"

#include <unistd.h>

#include "fs/fuse/control/control.h"
#include "rpc/system/os.h"
#include "rpc/system/tls_network.h"

namespace abacus::tools {
namespace {

constexpr uint64_t kAdminCacheBytes = 8 * kMiB;
constexpr Duration kManagerPatience = 15s;

Result<std::vector<std::string>> serversOf(const std::string& volume) {
  std::vector<std::string> addresses;
  if (access(volume.c_str(), F_OK) != 0 && addressesInto(addresses)(volume)) return addresses;
  const StatusReport report = TRY(control::status(volume));
  addresses = {report.manager};
  for (const ServerInfo& server : report.map.servers) {
    if (server.candidate) addresses.push_back(server.address);
  }
  return addresses;
}

Task<Status> untilManagerIsGone(ManagerSession& session) {
  for (Instant seenAt = session.clock().now(); session.clock().now() < seenAt + kManagerPatience;) {
    co_await session.clock().sleep(1s);
    if (session.valid()) seenAt = session.clock().now();
  }
  co_return Error{ETIMEDOUT,
                  "the manager does not answer, so the change may or may not have been made"};
}

Task<Status> runJoined(Client& client, Task<Status> work) {
  CO_TRY(co_await client.join());
  std::optional<Status> outcome;
  WaitList ended;
  TaskGroup racing;
  racing.spawn(detail::storeResult(untilManagerIsGone(client.node().session), outcome, &ended));
  racing.spawn(detail::storeResult(std::move(work), outcome, &ended));
  if (!outcome) co_await ended.wait();
  racing.cancel();
  co_await client.node().session.leave();
  co_return *outcome;
}

}  // namespace

Parameter volumeParameter(AdminOptions& target) {
  return {"--volume", Parameter::Count::kRequired, into(target.volume),
          "Any path in a mount, or servers of the volume as HOST:PORT[,...]", "PATH"};
}

Parameter credentialParameter(AdminOptions& target) {
  return {"--credential", Parameter::Count::kOptional, into(target.credentialPath),
          "An admin's credential (default: $ABACUS_CREDENTIAL)", "FILE"};
}

Result<Credential> adminCredential(const AdminOptions& options) {
  const char* usual = std::getenv("ABACUS_CREDENTIAL");
  const std::string path =
      options.credentialPath.empty() && usual != nullptr ? usual : options.credentialPath;
  if (path.empty())
    return Error{
        EACCES,
        "this needs an admin's credential: give --credential FILE, or set ABACUS_CREDENTIAL"};
  return Credential::load(path);
}

Status asAdmin(const AdminOptions& options,
               const std::function<Task<Status>(Client&, const Credential&)>& work) {
  const Credential credential = TRY(adminCredential(options));
  std::vector<std::string> servers = TRY(serversOf(options.volume));
  SystemLoop loop;
  SeededRandom random(randomSeed());
  TlsNetwork network(loop, credential);
  Client client({loop, network, random, loop}, std::move(servers), kAdminCacheBytes);
  client.setName(concat(hostName(), ":abacus"));
  return loop.run(runJoined(client, work(client, credential)));
}

}  // namespace abacus::tools
