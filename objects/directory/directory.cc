#include "objects/directory/directory.h"

#include "objects/directory/operations.h"

namespace abacus::directory {
namespace {

constexpr size_t kListedAtOnce = 512;
// How long a listing waits for other nodes to give up the inodes in it. Without their leases it is
// still right, but each must be fetched when it is looked at.
constexpr Duration kListingPatience = 50ms;

class Directory final : public MobileObject {
 public:
  explicit Directory(Metadata& metadata) : metadata_(metadata) {}

  std::string checkpoint() const override { return {}; }
  uint64_t memoryBytes() const override { return sizeof *this; }

  template <typename Request>
  Answer<Request> handle(Request request) {
    constexpr bool kChanges = requires { request.id; };
    if constexpr (std::is_same_v<Request, Lookup>) prefetchSiblings(request, Lease::kShared);
    if constexpr (std::is_same_v<Request, Remove>) prefetchSiblings(request, Lease::kExclusive);
    Journal& journal = metadata_.journal();
    if (kChanges && journal.full()) co_await journal.untilRoom();

    std::optional<Transaction> transaction(std::in_place, metadata_);
    Result<typename Request::Reply> reply = apply(*transaction, request);
    while (reply.code() == kNotCached) {
      CO_TRY(co_await transaction->gather());
      reply = apply(*transaction, request);
    }
    if (reply) transaction->commit();
    transaction.reset();
    if constexpr (kChanges) {
      if (reply && !request.id.empty()) {
        journal.noteReceipt(request.id, *reply);
        CO_TRY(co_await journal.untilAllDurable());
      }
    }
    co_return reply;
  }

  Answer<List> handle(List request) {
    const catalog::Acquire need{request.directory, Lease::kShared, request.after, true,
                                Lease::kShared};
    Page page;
    {
      const Hold held = CO_TRY(co_await metadata_.hold(need));
      if (!held->record.isDirectory()) co_return Error{ENOTDIR};
      EntryPage cached = *held->entries.page(request.after, kListedAtOnce);
      page = {held->record.parent, std::move(cached.entries), std::move(cached.next)};
    }
    catalog::Prefetch children{{}, Lease::kShared, true};
    for (const NamedEntry& each : page.entries) children.inodes.push_back(each.entry.inode);
    co_await metadata_.prefetch(std::move(children), kListingPatience);
    co_return page;
  }

 private:
  // A program that misses on one child after another is going through the directory, so each miss
  // asks for more of them. Only removal takes them from other nodes, since it soon would anyway.
  template <typename Request>
  void prefetchSiblings(const Request& request, Lease lease) {
    const std::shared_ptr<LeasedInode> parent = metadata_.leased(request.parent, Lease::kShared);
    const std::optional<Entry>* entry = parent ? parent->entries.find(request.name) : nullptr;
    if (entry == nullptr || !*entry || metadata_.leased((*entry)->inode, lease)) return;
    // In a large directory, only where it has been listed: lookups at random would gain nothing.
    if (++parent->childMisses < 2 ||
        (parent->record.entries > kListedAtOnce && !parent->entries.page(request.name, 1)))
      return;
    catalog::Prefetch siblings{{}, lease, lease == Lease::kExclusive};
    const size_t most = size_t{32} * std::min<uint32_t>(parent->childMisses, 8);
    for (const NamedEntry& each : parent->entries.around(request.name, most)) {
      siblings.inodes.push_back(each.entry.inode);
    }
    prefetches_.spawn(metadata_.prefetch(std::move(siblings), 0s));
  }

  Metadata& metadata_;
  TaskGroup prefetches_;
};

}  // namespace

ObjectType objectType(Metadata& metadata) {
  return {std::string(kKind),
          [&metadata](const std::string&, Handle&) -> Result<std::unique_ptr<MobileObject>> {
            return std::unique_ptr<MobileObject>(std::make_unique<Directory>(metadata));
          },
          methodsOf<Directory, Lookup, Stat, List, Create, Link, Remove, Rename, SetAttributes,
                    SetXattr>()};
}

}  // namespace abacus::directory
