#include "fs/fuse/adaptor.h"

namespace abacus::fuse {
namespace {

// "." and ".." come first.
constexpr uint64_t kDots = 2;
// The kernel may ask again for entries that did not fit in its caller's buffer.
constexpr uint64_t kKeptBehind = 2048;

// The reply to one READDIR or READDIRPLUS.
class EntryBuffer {
 public:
  EntryBuffer(fuse_req_t request, size_t room, bool plus)
      : request_(request), buffer_(Bytes::allocate(room)), plus_(plus) {}

  bool fits(const char* name) const {
    return encode(nullptr, 0, name, {}, 0) <= buffer_.size() - used_;
  }
  void add(const char* name, const fuse_entry_param& entry, uint64_t next) {
    used_ += encode(buffer_.writable() + used_, buffer_.size() - used_, name, entry, next);
  }
  int send() const { return fuse_reply_buf(request_, buffer_.data(), used_); }

 private:
  size_t encode(char* at, size_t room, const char* name, const fuse_entry_param& entry,
                uint64_t next) const {
    const auto offset = static_cast<off_t>(next);
    return plus_ ? fuse_add_direntry_plus(request_, at, room, name, &entry, offset)
                 : fuse_add_direntry(request_, at, room, name, &entry.attr, offset);
  }

  fuse_req_t request_;
  Bytes buffer_;
  size_t used_ = 0;
  bool plus_;
};

// An entry that the kernel lists but does not cache.
fuse_entry_param bareEntry(const Entry& entry) {
  fuse_entry_param bare{};
  bare.attr.st_ino = static_cast<ino_t>(entry.inode);
  bare.attr.st_mode = entry.type;
  return bare;
}

}  // namespace

void Adaptor::addDirectoryOperations(fuse_lowlevel_ops& table) {
  table.opendir = [](fuse_req_t request, fuse_ino_t inode, fuse_file_info* info) {
    run(request, inode, Exit::kCancel, &Adaptor::openDirectory, info->flags);
  };
  table.releasedir = [](fuse_req_t request, fuse_ino_t /*inode*/, fuse_file_info* info) {
    of(request).directories_.erase(info->fh);
    fuse_reply_err(request, 0);
  };
  table.readdir = [](fuse_req_t request, fuse_ino_t inode, size_t room, off_t offset,
                     fuse_file_info* info) {
    run(request, inode, Exit::kCancel, &Adaptor::readDirectory,
        of(request).directories_.at(info->fh), room, offset, false);
  };
  table.readdirplus = [](fuse_req_t request, fuse_ino_t inode, size_t room, off_t offset,
                         fuse_file_info* info) {
    run(request, inode, Exit::kCancel, &Adaptor::readDirectory,
        of(request).directories_.at(info->fh), room, offset, true);
  };
  table.fsyncdir = [](fuse_req_t request, fuse_ino_t inode, int /*dataOnly*/,
                      fuse_file_info* /*info*/) {
    run(request, inode, Exit::kCancel, &Adaptor::syncDirectory);
  };
}

Task<Status> Adaptor::openDirectory(Call& call, int flags) {
  if (precedesSyncfs(call, flags)) {
    CO_TRY(co_await syncMount());
    CO_TRY(co_await client_.syncAll());  // which reports the writes that were lost
  }
  fuse_file_info info{};
  info.fh = ++lastHandle_;
  if (call.reply([&](fuse_req_t request) { return fuse_reply_open(request, &info); })) {
    directories_[info.fh] =
        std::make_shared<DirectoryHandle>(DirectoryHandle{call.inode, call.caller.uid, flags});
  }
  co_return Done{};
}

// Fetches until the window has the entry at `position`, or the directory ends.
Task<Status> Adaptor::fetchAt(InodeId directory, ListingCursor& listing, uint64_t position,
                              bool plus) {
  if (position < listing.first) {
    const auto mark = std::prev(listing.marks.upper_bound(position));
    listing.first = mark->first;
    listing.next = mark->second;
    listing.window.clear();
    listing.marks.erase(std::next(mark), listing.marks.end());
  }
  while (listing.next && position >= listing.first + listing.window.size()) {
    Result<directory::Page> page = co_await client_.list(directory, *listing.next, plus);
    if (page.code() == ESTALE) co_return Error{ENOENT};
    if (!page) co_return page.error();
    listing.marks.try_emplace(listing.first + listing.window.size(), *listing.next);
    listing.parent = directory == client_.root() ? directory : page->parent;
    listing.next = page->next;
    for (NamedEntry& entry : page->entries) listing.window.push_back(std::move(entry));
    for (; listing.first + kKeptBehind < position && !listing.window.empty(); ++listing.first) {
      listing.window.pop_front();
    }
  }
  co_return Done{};
}

Task<Status> Adaptor::readDirectory(Call& call, std::shared_ptr<DirectoryHandle> handle,
                                    size_t room, uint64_t offset, bool plus) {
  ListingCursor& listing = handle->listing;
  if (offset == 0) {
    listing = {};
    if (mount_.flags().recordsAccess()) co_await noteAccess(call.inode, handle->flags);
  }
  CO_TRY(co_await fetchAt(call.inode, listing, std::max(offset, kDots) - kDots, plus));

  // The handle's window may be out of date, so the kernel may cache only the entries that this
  // node's leases still vouch for.
  const auto describe = [&](const NamedEntry& each) {
    Metadata& metadata = client_.metadata();
    const bool described = plus && !Transactions::isWatched(call.inode);
    const auto directory = described ? metadata.leased(call.inode, Lease::kShared) : nullptr;
    const std::optional<Entry>* now = directory ? directory->entries.find(each.name) : nullptr;
    const bool current = now != nullptr && *now && (*now)->inode == each.entry.inode;
    const auto child = current ? metadata.leased(each.entry.inode, Lease::kShared) : nullptr;
    if (!child) return bareEntry(each.entry);
    client_.noteFound(call.inode, each.name, child->id, child->record);
    return cache_->entry(call.inode, each.name, child->id, child->record);
  };
  call.reply([&](fuse_req_t request) {
    EntryBuffer buffer(request, room, plus);
    if (offset < 1) buffer.add(".", bareEntry({call.inode, S_IFDIR}), 1);
    if (offset < 2) buffer.add("..", bareEntry({listing.parent, S_IFDIR}), 2);
    for (uint64_t at = std::max(offset, kDots) - kDots; at < listing.first + listing.window.size();
         ++at) {
      const NamedEntry& each = listing.window[at - listing.first];
      if (!buffer.fits(each.name.c_str())) break;
      buffer.add(each.name.c_str(), describe(each), at + kDots + 1);
    }
    return buffer.send();
  });
  co_return Done{};
}

Task<Status> Adaptor::syncDirectory(Call& call) { return client_.syncAll(call.inode); }

}  // namespace abacus::fuse
