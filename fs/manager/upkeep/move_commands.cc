#include "fs/manager/upkeep/move_commands.h"

#include "rpc/task/text.h"

namespace abacus::upkeep {

MoveCommands::MoveCommands(Parts parts, Mover& mover) : parts_(parts), mover_(mover) {
  parts_.endpoint.serve<Convert>(Role::kClient, *this);
  parts_.endpoint.serve<ChangeServer>(Role::kAdmin, *this);
}

Answer<Convert> MoveCommands::handle(Caller /*caller*/, Convert request) {
  CO_TRY(co_await setTemplate(request.inode, request.stack));
  const Status moved = co_await mover_.moveIfDue(request.inode);
  if (moved) co_return Done{};
  const bool reverted = CO_TRY(co_await revertTemplate(request.inode));
  if (!reverted) co_return Done{};
  // The caller would take a fault of the transport as a reason to ask again.
  co_return Error{isTransportFault(moved.code()) ? EIO : moved.code(), moved.error().describe()};
}

// Once the new template is durable, the mover finishes the conversion even after a restart.
Task<Status> MoveCommands::setTemplate(InodeId inode, Template stack) {
  if (stack.dataUnits == 0 || size_t{stack.dataUnits} + stack.parityUnits > kMaxStripeWidth) {
    co_return Error{EINVAL, "no stripe has that shape"};
  }
  const Hold held = CO_TRY(co_await parts_.metadata.hold(inode, Lease::kExclusive));
  if (!held->record.isFile()) co_return Error{EINVAL, "only a regular file can be converted"};
  if (std::exchange(held->record.stack, stack) == stack) co_return Done{};
  held->record.ctime = parts_.metadata.now();
  parts_.metadata.writeBack().noteRecord(held.inode());
  co_return co_await parts_.metadata.writeBack().untilDurable(held.inode());
}

// False if the file has the shape of its template already.
Task<Result<bool>> MoveCommands::revertTemplate(InodeId inode) {
  const Hold held = CO_TRY(co_await parts_.metadata.hold(inode, Lease::kExclusive));
  if (matchesTemplate(held->record)) co_return false;
  held->record.stack.dataUnits = held->record.layout.dataUnits;
  held->record.stack.parityUnits = held->record.layout.parityUnits;
  held->record.stack.compressed = held->record.layout.compressed;
  parts_.metadata.writeBack().noteRecord(held.inode());
  CO_TRY(co_await parts_.metadata.writeBack().untilDurable(held.inode()));
  co_return true;
}

Task<Status> MoveCommands::checkDrainable(ServerInfo server) {
  const Mover::Survey found = CO_TRY(co_await mover_.survey());
  const size_t left =
      usableServers(parts_.sessions.map()) - (server.draining || server.lost ? 0 : 1);
  if (left == 0) co_return Error{EINVAL, concat(server.address, " is the only server left")};
  if (left >= found.widestStripe) co_return Done{};
  co_return Error{EINVAL, concat("some files need ", found.widestStripe, " servers and only ", left,
                                 " would be left; add a server, or give them a narrower template")};
}

Answer<ChangeServer> MoveCommands::handle(Caller /*caller*/, ChangeServer request) {
  // An address may have had several servers. One that is up comes first, then the newest.
  std::optional<ServerInfo> named;
  for (const ServerInfo& each : parts_.sessions.map().servers) {
    if (each.address == request.address && !each.standIn && !(named && named->up())) named = each;
  }
  if (!named) co_return Error{ENOENT, concat("the volume has no server at ", request.address)};
  if (request.action == ServerAction::kDrain) CO_TRY(co_await checkDrainable(*named));

  ServerInfo server = *parts_.sessions.map().find(named->id);
  if (request.action == ServerAction::kRemove && server.up()) {
    co_return Error{EBUSY, concat(server.address, " is up; drain it and stop it first")};
  }
  if (request.action > ServerAction::kRemove) co_return Error{EINVAL};
  server.draining = request.action != ServerAction::kUndrain;
  server.lost = server.lost || request.action == ServerAction::kRemove;
  server.emptied = server.emptied && (server.draining || server.lost);
  server.filling = request.action == ServerAction::kUndrain;
  mover_.reconsider();
  parts_.sessions.members().update(server);
  co_await parts_.index.sync();
  co_return server.id;
}

}  // namespace abacus::upkeep
