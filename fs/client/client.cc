#include "fs/client/client.h"

#include "objects/cache/cache.h"
#include "objects/directory/directory.h"
#include "volume/health.h"
#include "volume/protocol/upkeep.h"
#include "volume/template.h"

namespace abacus {
namespace {

constexpr Duration kJoinPatience = 5s;
constexpr Duration kHostRetryPause = 100ms;

// A directory that is gone was empty when it went.
template <typename Reply>
Result<Reply> goneAsMissing(Result<Reply> reply) {
  if (reply.code() == ESTALE) return Error{ENOENT};
  return reply;
}

}  // namespace

Client::Client(Environment environment, std::vector<std::string> managers, uint64_t cacheBytes)
    : inodeCapacity_(std::max<size_t>(cacheBytes / (4 * kKiB), 4096)),
      endpoint_(environment),
      node_(endpoint_, std::move(managers), cacheBytes),
      names_(inodeCapacity_, InodeId{node_.session.identity().rights.subtree}),
      stacks_(node_, names_),
      locks_(node_.session, [this](InodeId inode, SessionId expired) {
        const auto [first, last] = openFiles_.equal_range(inode);
        for (auto each = first; each != last; ++each) {
          each->second->error_ = EIO;
          each->second->lostLocks_ = expired;
        }
      }) {
  node_.metadata.leases().observe(this);
  node_.metadata.losses().onLost = [this](InodeId inode, int code) { onWriteLost(inode, code); };
  endpoint_.serve<survey::Describe>(Role::kServer, *this);
}

Client::~Client() {
  counting_.cancel();
  stacks_.stop();
  node_.stop();
}

Task<Status> Client::join() {
  node_.session.start();
  CO_TRY(co_await node_.untilJoined(clock().now() + kJoinPatience));
  inodeCount();
  co_return Done{};
}

Task<Status> Client::finish() {
  const Status synced = co_await syncAll();
  co_await node_.session.leave();
  co_return synced;
}

template <typename Request>
Answer<Request> Client::inDirectory(InodeId directory, Request request) {
  const StackTable::Use stack = stacks_.directory(directory);
  while (node_.session.identity().restricted()) {
    Result<typename Request::Reply> reply = co_await stack->call(request);
    if (reply.code() != directory::kOnlyOnServer) co_return reply;
    CO_TRY(co_await sendToServer(directory));
  }
  co_return co_await stack->call(std::move(request));
}

// A failure that will pass costs a pause, and counts as none.
Task<Status> Client::sendToServer(InodeId directory) {
  if (node_.session.refused()) co_return Error{EACCES};
  Status moved = Error{ENOTCONN};
  if (node_.session.valid()) moved = co_await stacks_.followPins(directory);
  if (moved.code() == hosting::kNoRoom) co_return Error{ENFILE, moved.error().message};
  if (!moved) co_await clock().sleep(kHostRetryPause);
  co_return Done{};
}

// A directory in use looks after its own attributes, and anything else is left to its parent.
InodeId Client::directoryFor(InodeId inode) {
  const auto own = stacks_.existing(inode);
  return own && (*own)->kind(0) == directory::kKind ? inode : names_.parentOf(inode);
}

void Client::noteFound(InodeId parent, const std::string& name, InodeId inode,
                       const Inode& record) {
  names_.remember(inode, parent, name);
  if (record.isDirectory()) stacks_.noteDirectory(inode, record);
}

// What this node has leased it can answer itself, wherever the directory object is.
Task<Result<directory::Found>> Client::lookup(InodeId parent, std::string name) {
  const auto& directory = metadata().leased(parent, Lease::kShared);
  const bool cacheable = directory && name.size() <= kMaxNameBytes;
  if (const std::optional<Entry>* entry = cacheable ? directory->entries.find(name) : nullptr) {
    const auto child = *entry ? metadata().leased((*entry)->inode, Lease::kShared) : nullptr;
    if (child || !*entry) stacks_.meterShortcut(parent);
    if (!*entry) co_return Error{ENOENT};
    if (child) {
      noteFound(parent, name, child->id, child->record);
      co_return directory::Found{child->id, child->record};
    }
  }
  directory::Lookup request{parent, name};
  auto found = co_await inDirectory(parent, std::move(request));
  if (found) noteFound(parent, name, found->inode, found->record);
  co_return goneAsMissing(std::move(found));
}

Task<Result<Inode>> Client::stat(InodeId inode) {
  if (const auto leased = metadata().leased(inode, Lease::kShared)) {
    if (leased->record.isDirectory()) {
      stacks_.meterShortcut(inode);
      stacks_.noteDirectory(inode, leased->record);
    }
    co_return leased->record;
  }
  if (const auto own = stacks_.existing(inode); own && (*own)->kind(0) != directory::kKind) {
    co_return co_await (*own)->call(file::Stat{inode});
  }
  Result<Inode> record = co_await inDirectory(directoryFor(inode), directory::Stat{inode});
  if (record && record->isDirectory()) stacks_.noteDirectory(inode, *record);
  co_return record;
}

Task<Result<directory::Page>> Client::list(InodeId directory, std::string after, bool attributes) {
  return inDirectory(directory, directory::List{directory, std::move(after), attributes});
}

Task<Result<directory::Found>> Client::create(directory::Create request) {
  auto created = co_await inDirectory(request.parent, request);
  if (created) names_.remember(created->inode, request.parent, request.name);
  co_return goneAsMissing(std::move(created));
}

Task<Result<directory::Found>> Client::link(directory::Link request) {
  auto linked = co_await inDirectory(request.parent, request);
  co_return goneAsMissing(std::move(linked));
}

Task<Status> Client::remove(directory::Remove request) {
  const Status removed = co_await inDirectory(request.parent, request);
  co_return goneAsMissing(removed);
}

Task<Status> Client::rename(directory::Rename request) {
  auto outcome = co_await inDirectory(request.parent, request);
  const directory::Renamed renamed = CO_TRY(goneAsMissing(std::move(outcome)));
  names_.remember(renamed.moved, request.newParent, request.newName);
  if (request.mode == directory::RenameMode::kExchange) {
    names_.remember(renamed.displaced, request.parent, request.name);
  }
  co_return Done{};
}

Task<Result<Inode>> Client::setAttributes(directory::SetAttributes request) {
  const InodeId directory = directoryFor(request.inode);
  return inDirectory(directory, request);
}

Task<Status> Client::setXattr(directory::SetXattr request) {
  const InodeId inode = request.inode;
  const bool places = request.name == kDirectoryPinsXattr;
  if (places && request.value) {
    const Inode record = CO_TRY(co_await stat(inode));
    if (!record.isDirectory()) co_return Error{ENOTDIR};
    const std::vector<Pin> pins = CO_TRY(parsePins(*request.value));
    for (const Pin& pin : pins) {
      if (pin.kind != "all") CO_TRY(node_.runtime.type(pin.kind));
    }
  }
  CO_TRY(co_await inDirectory(directoryFor(inode), std::move(request)));
  if (places) (void)co_await stat(inode);  // which takes it up
  co_return Done{};
}

Task<Result<Template>> Client::getTemplate(InodeId inode) {
  const Inode record = CO_TRY(co_await stat(inode));
  if (!record.isFile() && !record.isDirectory()) co_return Error{ENODATA};
  co_return record.stack.dataUnits != 0 ? record.stack : defaultTemplate(map());
}

Task<Status> Client::setTemplate(InodeId inode, Template stack) {
  const Inode record = CO_TRY(co_await stat(inode));
  if (stack.dataUnits != 0) CO_TRY(checkFits(stack, map()));
  if (record.isFile()) {
    // The manager converts it, and so must have heard of it.
    CO_TRY(co_await metadata().writeBack().untilAllDurable());
    const upkeep::Convert convert{inode, stack.dataUnits != 0 ? stack : defaultTemplate(map())};
    co_return co_await node_.session.call(convert);
  }
  if (record.stack == stack) co_return Done{};
  if (!record.isDirectory()) co_return Error{EOPNOTSUPP};
  const directory::SetAttributes request{.inode = inode, .stack = stack};
  CO_TRY(co_await setAttributes(request));
  co_return Done{};
}

Task<Result<std::unique_ptr<OpenFile>>> Client::open(InodeId inode, uint32_t user, bool writable,
                                                     Inode* record) {
  const std::shared_ptr<LeasedInode> opened = CO_TRY(co_await metadata().leases().open(inode));
  const Finally close([&] { metadata().leases().close(opened); });
  Inode current = CO_TRY(co_await stat(inode));
  if (!current.isFile()) co_return Error{current.isDirectory() ? EISDIR : EINVAL};
  std::unique_ptr<OpenView> view;
  if (isView(current) && writable) co_return Error{EPERM, "a view cannot be written"};
  if (isView(current)) view = CO_TRY(co_await openView(*this, current, user));
  ++opened->opens;
  auto file = std::make_unique<OpenFile>(
      *this, opened, stacks_.file(inode, current, user, writable), user, writable);
  file->view_ = std::move(view);
  if (record != nullptr) *record = std::move(current);
  co_return file;
}

Task<Status> Client::syncAll(InodeId directory) {
  const auto stack = stacks_.existing(directory);
  Task<Status> syncing = metadata().writeBack().untilAllDurable();
  if (stack) syncing = (*stack)->meterSync(std::move(syncing));
  const Status synced = co_await syncing;
  if (const int code = lostWrites_.takeForDirectory(directory)) co_return Error{code};
  co_return synced;
}

bool Client::canWithdraw(InodeId inode) {
  const auto stack = stacks_.existing(inode);
  if (stack && ((*stack)->topCallAway() || (*stack)->kind(0) == cache::kUncachedKind)) return false;
  const auto parent = stacks_.existing(names_.parentOf(inode));
  if (parent && (*parent)->topCallAway()) return false;
  const auto leased = metadata().known(inode);
  return !leased || leased->dataTurn.idle();
}

uint64_t Client::progress() { return node_.pool.transfersEnded + metadata().writeBack().commits(); }

StatusReport Client::status(std::optional<uint32_t> user) {
  StatusReport report;
  report.health = node_.session.valid() ? healthOf(map()) : "unavailable";
  report.problems = node_.session.problems();
  report.manager = node_.session.managerAddress();
  report.map = map();
  report.map.fenced.clear();
  for (ServerInfo& server : report.map.servers) {
    if (server.id == map().manager && !node_.session.valid()) server.session = {};
  }
  report.own = {node_.session.id(), name_};
  stacks_.describe(report.own, user);
  return report;
}

Result<ClientReport> Client::handle(const Caller& caller, survey::Describe request) {
  if (!node_.session.isManager(caller)) return Error{EACCES};
  ClientReport report{node_.session.id(), name_};
  stacks_.describe(report, std::nullopt, request.mostStacks);
  return report;
}

uint64_t Client::inodeCount() {
  if (counting_.empty()) counting_.spawnUncharged(countInodes());
  return inodeCount_;
}

Task<> Client::countInodes() {
  const Result<uint64_t> count = co_await node_.session.call(catalog::CountInodes{});
  if (count) inodeCount_ = *count;
}

Instant Client::onLeaseEnding(InodeId inode, bool recalled) {
  return console_ != nullptr ? console_->onLeaseEnding(inode, recalled) : Instant();
}

void Client::onLeaseEnded(InodeId inode) {
  if (console_ != nullptr) console_->onLeaseEnded(inode);
}

void Client::onWriteLost(InodeId inode, int code) {
  bool told = false;
  const auto [first, last] = openFiles_.equal_range(inode);
  for (auto each = first; each != last; ++each) {
    if (!each->second->writable_) continue;
    each->second->error_ = code;
    told = true;
  }
  if (!told) lostWrites_.note(inode, code);
}

}  // namespace abacus
