#include "fs/manager/upkeep/move_commands.h"

#include "rpc/task/text.h"

namespace abacus::upkeep {

MoveCommands::MoveCommands(Parts parts, Mover& mover, Regrouper& regrouper)
    : parts_(parts), mover_(mover), regrouper_(regrouper) {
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

Task<Status> MoveCommands::checkDrainable(const std::set<ServerId>& disks,
                                          const std::string& address) {
  const Mover::Survey found = CO_TRY(co_await mover_.survey());
  const VolumeMap& map = parts_.sessions.map();
  const size_t left = std::count_if(map.servers.begin(), map.servers.end(), [&](const auto& each) {
    return !each.draining && !each.lost && !disks.contains(each.id);
  });
  if (left == 0) co_return Error{EINVAL, concat(address, " is the only server left")};
  if (left < found.widestStripe) {
    const auto isExtra = [](const ServerInfo& each) { return each.extra; };
    const char* what =
        std::any_of(map.servers.begin(), map.servers.end(), isExtra) ? "disk" : "server";
    co_return Error{EINVAL,
                    concat("some files need ", found.widestStripe, ' ', what, "s and only ", left,
                           " would be left; add a ", what, ", or give them a narrower template")};
  }
  co_return map.hasGroups() ? regrouper_.checkCanDrain(disks) : Done{};
}

// An address may have had several disks in one slot. One that is up comes first, then the newest.
Result<std::set<ServerId>> MoveCommands::disksNamedBy(const ChangeServer& request) const {
  std::map<std::string, const ServerInfo*> slots;
  bool known = false;
  for (const ServerInfo& each : parts_.sessions.map().servers) {
    if (each.address != request.address || each.standIn) continue;
    known = true;
    if (!request.disk.empty() && each.path != request.disk) continue;
    const ServerInfo*& named = slots[each.extra ? each.path : ""];
    if (named == nullptr || !named->up()) named = &each;
  }
  if (!known) return Error{ENOENT, concat("the volume has no server at ", request.address)};
  if (slots.empty())
    return Error{ENOENT, concat(request.address, " has no disk at ", request.disk)};
  std::set<ServerId> disks;
  for (const auto& [path, disk] : slots) disks.insert(disk->id);
  return disks;
}

Answer<ChangeServer> MoveCommands::handle(Caller /*caller*/, ChangeServer request) {
  if (request.action > ServerAction::kRemove) co_return Error{EINVAL};
  const std::set<ServerId> disks = CO_TRY(disksNamedBy(request));
  if (request.action == ServerAction::kDrain)
    CO_TRY(co_await checkDrainable(disks, request.address));
  for (const ServerId id : disks) {
    if (request.action != ServerAction::kRemove || !parts_.sessions.map().find(id)->up()) continue;
    co_return Error{EBUSY, concat(request.address, request.disk.empty() ? "" : " ", request.disk,
                                  " is up; drain it and stop it first")};
  }
  for (const ServerId id : disks) {
    ServerInfo server = *parts_.sessions.map().find(id);
    server.draining = request.action != ServerAction::kUndrain;
    server.lost = server.lost || request.action == ServerAction::kRemove;
    server.emptied = server.emptied && (server.draining || server.lost);
    server.filling = request.action == ServerAction::kUndrain;
    parts_.sessions.members().update(server);
  }
  mover_.reconsider();
  co_await parts_.index.sync();
  co_return *disks.begin();
}

}  // namespace abacus::upkeep
