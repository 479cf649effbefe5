#include <unistd.h>

#include <memory>

#include "fs/fuse/control/control.h"
#include "fs/fuse/control/upkeep_control.h"
#include "rpc/task/text.h"
#include "tools/cli/command.h"
#include "tools/output/progress_bar.h"

namespace abacus::tools {
namespace {

using upkeep::ServerAction;

constexpr useconds_t kMovePollMicros = 200'000;

struct ServerOptions {
  std::string address;
  std::string volume;
  bool detach = false;
};

Status untilEmptied(const ServerOptions& options, ServerId id) {
  ProgressBar bar;
  for (;; usleep(kMovePollMicros)) {
    const VolumeMap map = TRY(control::status(options.volume)).map;
    const ServerInfo* server = map.find(id);
    const MoveProgress& moves = map.moves;
    if (server != nullptr && server->emptied) return Done{};
    if (server != nullptr && !server->draining) return Error{ECANCELED, "the drain was undone"};
    if (moves.reason == MoveReason::kNone && moves.stuckFiles != 0) {
      return Error{EAGAIN,
                   concat(moves.stuckFiles, " files cannot move yet, and will when they can (",
                          moves.obstacle, ')')};
    }
    bar.show({moves.filesDone, moves.files, moves.bytesDone, moves.bytes});
  }
}

Status changeServer(const ServerOptions& options, ServerAction action) {
  const ServerId id = TRY(control::changeServer(options.volume, {options.address, action}));
  if (options.detach || action == ServerAction::kUndrain) return Done{};
  TRY(untilEmptied(options, id));
  return print(printable(options.address) + " holds no file's data any more.\n");
}

}  // namespace

Command serverCommand() {
  using enum Parameter::Count;
  const auto options = std::make_shared<ServerOptions>();
  const Parameter address{"SERVER", kRequired, addressInto(options->address),
                          "The server, as 'abacus status' shows it", "HOST:PORT"};
  const Parameter volume{"--volume", kRequired, into(options->volume), "Any path in a mount",
                         "PATH"};
  const Parameter detach = flag("--no-wait", options->detach, "Return once the work has started");
  const auto doing = [&options](ServerAction action) {
    return [options, action] { return exitStatusOf(changeServer(*options, action)); };
  };
  return {.name = "server",
          .summary = "Take a server out of the volume.",
          .verbs = {{"drain",
                     "Move a server's data to the others, and give it no more.",
                     {address, volume, detach},
                     doing(ServerAction::kDrain)},
                    {"undrain",
                     "Let a drained server hold data again.",
                     {address, volume},
                     doing(ServerAction::kUndrain)},
                    {"remove",
                     "Give up on a server that is down, and rebuild its data elsewhere.",
                     {address, volume, detach},
                     doing(ServerAction::kRemove)}}};
}

}  // namespace abacus::tools
