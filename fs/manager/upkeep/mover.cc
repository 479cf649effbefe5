#include "fs/manager/upkeep/mover.h"

#include <algorithm>

#include "fs/manager/upkeep/file_copy.h"
#include "rpc/task/log.h"

namespace abacus::upkeep {
namespace {

constexpr Duration kWatchPause = 500ms;
// Long enough for every client to have heard of a change, and committed the files it made before.
constexpr Duration kQuietTime = 3s;
constexpr Duration kMostPassPause = 10min;
// With no reason to expect work, a look through all files rests this many times as long as it runs.
constexpr int kIdleSurveyRest = 40;
// Files in flight: two large ones, or many small.
constexpr uint64_t kMovingBytes = 8 * kMiB;
constexpr uint64_t kLeastMovingBytes = 256 * kKiB;

void noteStuck(MoveProgress& progress, InodeId inode, const Error& why) {
  if (progress.stuckFiles++ == 0) progress.obstacle = concat("inode ", inode, ": ", why.describe());
}

bool isMovable(const ScannedInode& inode) { return inode.record && inode.record->isFile(); }

}  // namespace

class Mover::Share {
 public:
  Share(Mover& mover, MoveProgress work) : progress(std::move(work)), mover_(mover) {
    mover_.shares_.push_back(this);
    mover_.publish();
  }
  Share(const Share&) = delete;
  Share& operator=(const Share&) = delete;
  ~Share() {
    std::erase(mover_.shares_, this);
    mover_.publish();
  }

  MoveProgress progress;

 private:
  Mover& mover_;
};

Mover::Mover(Parts parts, Duration rebuildAfter) : parts_(parts), rebuildAfter_(rebuildAfter) {
  parts_.endpoint.serve<Convert>(Role::kClient, *this);
  parts_.endpoint.serve<ChangeServer>(Role::kAdmin, *this);
}

void Mover::publish() {
  MoveProgress total = leftOver_;
  for (const Share* share : shares_) {
    const MoveProgress& part = share->progress;
    total.reason = std::max(total.reason, part.reason);
    total.files += part.files;
    total.filesDone += std::min(part.filesDone, part.files);
    total.bytes += part.bytes;
    total.bytesDone += std::min(part.bytesDone, part.bytes);
  }
  parts_.sessions.members().setMoves(total);
}

// Differs whenever a pass might decide differently.
std::string Mover::describeServers() {
  const Instant now = parts_.clock().now();
  std::string states;
  bool anyWork = leftOver_.stuckFiles != 0;
  for (const ServerInfo& server : parts_.sessions.map().servers) {
    if (server.up()) downSince_.erase(server.id);
    const bool overdue =
        !server.up() && now - downSince_.try_emplace(server.id, now).first->second >= rebuildAfter_;
    anyWork = anyWork || server.filling ||
              (!server.emptied && (overdue || server.lost || server.draining));
    states += concat(server.up(), overdue, server.lost, server.draining, server.nearlyFull());
  }
  return anyWork ? states : "";
}

MovePlanner Mover::makePlanner() const {
  std::set<ServerId> overdue;
  for (const auto& [server, since] : downSince_) {
    if (parts_.clock().now() - since >= rebuildAfter_) overdue.insert(server);
  }
  return {parts_.sessions.map(), std::move(overdue)};
}

// Passes follow every change, and then come ever more rarely, to catch files that were committed
// late and to retry those that failed.
Task<> Mover::watch() {
  Clock& clock = parts_.clock();
  co_await parts_.sessions.untilRecovered();
  changedAt_ = clock.now();
  Duration pause = kQuietTime;
  for (Instant due = clock.now();; co_await clock.sleep(kWatchPause)) {
    const std::string description = describeServers();
    if (std::exchange(description_, description) != description) {
      changedAt_ = due = clock.now();
      pause = kQuietTime;
    }
    if (clock.now() < due || !parts_.metadata.session().valid()) continue;
    const Result<MoveProgress> done = co_await pass();
    if (!done) logWarning("cannot look for files to move: ", done.error().describe());
    if (done) leftOver_ = {.stuckFiles = done->stuckFiles, .obstacle = done->obstacle};
    publish();
    if (done && done->filesDone != 0) {
      logInfo("moved ", done->filesDone, " files to new layouts");
      // The next pass needs the servers' new usage.
      pause = kQuietTime;
    }
    due = clock.now() + pause;
    pause = std::min(4 * pause, kMostPassPause);
  }
}

Task<Result<Mover::Survey>> Mover::survey() {
  Survey found;
  MovePlanner planner = makePlanner();
  Clock& clock = parts_.clock();
  for (InodeId after{};;) {
    const Instant began = clock.now();
    const std::vector<ScannedInode> page = CO_TRY(co_await inodesAfter(parts_.index, after));
    if (page.empty()) co_return std::move(found);
    after = page.back().id;
    for (const ScannedInode& inode : page) {
      if (!isMovable(inode)) continue;
      const std::vector<ServerId>& servers = inode.record->layout.servers;
      found.inUse.insert(servers.begin(), servers.end());
      found.widestStripe = std::max(found.widestStripe, servers.size());
      const Result<MovePlanner::Move> due = planner.plan(*inode.record);
      if (!due) noteStuck(found.work, inode.id, due.error());
      if (!due || due->reason == MoveReason::kNone) continue;
      found.work.reason = std::max(found.work.reason, due->reason);
      ++found.work.files;
      found.work.bytes += dataBytesOf(*inode.record);
    }
    if (describeServers().empty() && found.work.files == 0) {
      co_await clock.sleep(std::min<Duration>(kIdleSurveyRest * (clock.now() - began), 100ms));
    }
  }
}

Task<Result<MoveProgress>> Mover::pass() {
  const bool quiet = parts_.clock().now() >= changedAt_ + kQuietTime;
  const Survey found = CO_TRY(co_await survey());
  if (quiet && describeServers() == description_) markFinished(found);
  if (found.work.files == 0) co_return found.work;

  Share share(*this, found.work);
  MovePlanner planner = makePlanner();
  Semaphore room(kMovingBytes);
  TaskGroup moves;
  for (InodeId after{}; describeServers() == description_;) {
    const std::vector<ScannedInode> page = CO_TRY(co_await inodesAfter(parts_.index, after));
    if (page.empty()) break;
    after = page.back().id;
    for (const ScannedInode& inode : page) {
      if (!isMovable(inode)) continue;
      const Result<MovePlanner::Move> due = planner.plan(*inode.record);
      if (!due || due->reason == MoveReason::kNone) continue;
      auto permit = co_await room.acquire(
          std::clamp(dataBytesOf(*inode.record), kLeastMovingBytes, kMovingBytes / 2));
      if (describeServers() != description_) break;
      moves.spawn(moveInPass(*inode.record, due->layout, share, std::move(permit)));
    }
  }
  co_await moves.join();
  co_return share.progress;
}

void Mover::markFinished(const Survey& found) {
  const std::vector<ServerInfo> servers = parts_.sessions.map().servers;
  const Template usual = defaultTemplate(parts_.sessions.map());
  const auto takesFiles = [](const ServerInfo& server) { return server.up() && !server.draining; };
  const bool hasSpare = std::count_if(servers.begin(), servers.end(), takesFiles) >=
                        usual.dataUnits + usual.parityUnits;
  for (ServerInfo server : servers) {
    const bool overdue =
        !server.up() && parts_.clock().now() - downSince_.at(server.id) >= rebuildAfter_;
    // New files go on using a server that is down unless there are enough others.
    const bool shunned = server.lost || server.draining || (overdue && hasSpare);
    const bool emptied = shunned && !found.inUse.contains(server.id);
    const bool filling = server.filling && found.work.files != 0;
    if (emptied == server.emptied && filling == server.filling) continue;
    server.emptied = emptied;
    server.filling = filling;
    parts_.sessions.members().update(server);
  }
}

Task<> Mover::moveInPass(Inode file, Layout to, Share& share, Semaphore::Permit /*room*/) {
  const Instant began = parts_.clock().now();
  const InodeId inode = file.layout.content.inode;
  const Status moved = co_await move(std::move(file), std::move(to), share);
  if (!moved && moved.code() != ESTALE) noteStuck(share.progress, inode, moved.error());
  co_await parts_.engine.peers().giveWay(began);
}

Task<Status> Mover::move(Inode file, Layout to, Share& share) {
  const InodeId inode = file.layout.content.inode;
  while (!moving_.insert(inode).second) co_await moved_.wait();
  const Finally release([&] {
    moving_.erase(inode);
    moved_.wakeAll();
  });
  co_await parts_.metadata.session().untilValid();
  to.content.generation = parts_.metadata.uniqueNumber();
  const std::function<void(uint64_t)> onCopied = [&](uint64_t bytes) {
    share.progress.bytesDone += bytes;
    publish();
  };
  CO_TRY(co_await copyFile(parts_, file.layout, to, onCopied));
  ++share.progress.filesDone;
  publish();
  co_return Done{};
}

Task<Status> Mover::moveIfDue(InodeId inode) {
  for (;;) {
    Inode file;
    {
      const Hold held = CO_TRY(co_await parts_.metadata.hold(inode, Lease::kShared));
      file = held->record;
    }
    if (!file.isFile()) co_return Done{};
    const MovePlanner::Move due = CO_TRY(makePlanner().plan(file));
    if (due.reason <= MoveReason::kRebalancing) co_return Done{};
    Share share(*this, {.reason = due.reason, .files = 1, .bytes = dataBytesOf(file)});
    const Status moved = co_await move(file, due.layout, share);
    if (moved.code() != ESTALE) co_return moved;
  }
}

Answer<Convert> Mover::handle(Caller /*caller*/, Convert request) {
  CO_TRY(co_await setTemplate(request.inode, request.stack));
  const Status moved = co_await moveIfDue(request.inode);
  if (moved) co_return Done{};
  const bool reverted = CO_TRY(co_await revertTemplate(request.inode));
  if (!reverted) co_return Done{};
  // The caller would take a fault of the transport as a reason to ask again.
  co_return Error{isTransportFault(moved.code()) ? EIO : moved.code(), moved.error().describe()};
}

// This is all that a restart needs, to go on with the conversion.
Task<Status> Mover::setTemplate(InodeId inode, Template stack) {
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
Task<Result<bool>> Mover::revertTemplate(InodeId inode) {
  const Hold held = CO_TRY(co_await parts_.metadata.hold(inode, Lease::kExclusive));
  if (matchesTemplate(held->record)) co_return false;
  held->record.stack.dataUnits = held->record.layout.dataUnits;
  held->record.stack.parityUnits = held->record.layout.parityUnits;
  held->record.stack.compressed = held->record.layout.compressed;
  parts_.metadata.writeBack().noteRecord(held.inode());
  CO_TRY(co_await parts_.metadata.writeBack().untilDurable(held.inode()));
  co_return true;
}

Task<Status> Mover::checkDrainable(ServerInfo server) {
  const Survey found = CO_TRY(co_await survey());
  const size_t left =
      usableServers(parts_.sessions.map()) - (server.draining || server.lost ? 0 : 1);
  if (left == 0) co_return Error{EINVAL, concat(server.address, " is the only server left")};
  if (left >= found.widestStripe) co_return Done{};
  co_return Error{EINVAL, concat("some files need ", found.widestStripe, " servers and only ", left,
                                 " would be left; add a server, or give them a narrower template")};
}

Answer<ChangeServer> Mover::handle(Caller /*caller*/, ChangeServer request) {
  // An address may have had several servers. One that is up comes first, then the newest.
  std::optional<ServerInfo> named;
  for (const ServerInfo& each : parts_.sessions.map().servers) {
    if (each.address == request.address && !(named && named->up())) named = each;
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
  leftOver_ = {};
  description_.clear();
  publish();
  parts_.sessions.members().update(server);
  co_await parts_.index.sync();
  co_return server.id;
}

}  // namespace abacus::upkeep
