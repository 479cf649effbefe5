#include "fs/manager/upkeep/namespace_check.h"

#include <algorithm>
#include <map>
#include <set>

#include "fs/manager/records.h"
#include "rpc/task/text.h"

namespace abacus::upkeep {
namespace {

constexpr size_t kEntryPage = 1024;

// The entry is null if it cannot be decoded.
using EntryVisitor = std::function<void(InodeId directory, std::string_view name, const Entry*)>;

Task<Status> forEachEntry(Index& index, EntryVisitor visitor) {
  for (std::string from;;) {
    size_t count = 0;
    const std::string start = from;
    CO_TRY(index.scan(
        makeKey(catalog::kEntryKey), start, [&](std::string_view key, std::string_view value) {
          const Result<Entry> entry = decodeRecord<Entry>(value);
          visitor(keyNumber<InodeId>(key, 0), key.substr(std::min(key.size(), 1 + sizeof(InodeId))),
                  entry ? &*entry : nullptr);
          from = std::string(key) + '\0';
          return ++count < kEntryPage;
        }));
    if (count < kEntryPage) co_return Done{};
    co_await yield();
  }
}

// What the entries say of one inode. Any change to them also changes its ctime.
struct Tally {
  InodeId id{};
  FileTime ctime;
  uint32_t names = 0;
  uint32_t subdirectories = 0;
  uint64_t entries = 0;
};

class NamespaceCheck {
 public:
  NamespaceCheck(Index& index, size_t most) : index_(index), most_(most) {}

  Task<Status> run();

  std::vector<Finding> findings;

 private:
  Tally* tallyOf(InodeId inode);
  void report(InodeId inode, std::string detail);
  void checkEntry(InodeId directory, std::string_view name, const Entry* entry);
  void checkCounts(const Tally& tally, const Inode& record);
  bool reachesRoot(InodeId directory);

  Index& index_;
  size_t most_;
  // Ascending.
  std::vector<Tally> tallies_;
};

Task<Status> NamespaceCheck::run() {
  for (const bool tallied : {false, true}) {
    for (InodeId after{};;) {
      const std::vector<ScannedInode> page = CO_TRY(co_await inodesAfter(index_, after));
      if (page.empty()) break;
      after = page.back().id;
      for (const auto& [id, record] : page) {
        if (!record && tallied) report(id, "its record is damaged");
        if (record && !tallied) tallies_.push_back({id, record->ctime});
        const Tally* tally = record && tallied ? tallyOf(id) : nullptr;
        if (tally != nullptr && tally->ctime == record->ctime) checkCounts(*tally, *record);
      }
    }
    if (tallied) break;
    const EntryVisitor visitor = std::bind_front(&NamespaceCheck::checkEntry, this);
    CO_TRY(co_await forEachEntry(index_, visitor));
  }
  co_return Done{};
}

Tally* NamespaceCheck::tallyOf(InodeId inode) {
  const auto found = std::partition_point(tallies_.begin(), tallies_.end(),
                                          [&](const Tally& tally) { return tally.id < inode; });
  return found != tallies_.end() && found->id == inode ? &*found : nullptr;
}

void NamespaceCheck::report(InodeId inode, std::string detail) {
  if (findings.size() >= most_) return;
  findings.push_back({Condition::kInconsistent, inode, {}, std::move(detail)});
}

void NamespaceCheck::checkEntry(InodeId directory, std::string_view name, const Entry* entry) {
  if (Tally* parent = tallyOf(directory)) {
    ++parent->entries;
    if (entry != nullptr && S_ISDIR(entry->type)) ++parent->subdirectories;
  } else if (committedInode(index_, directory).code() == ESTALE) {
    report(directory, concat("it does not exist, yet has an entry ", name));
  }
  if (entry == nullptr) return report(directory, concat("its entry ", name, " is damaged"));
  if (Tally* child = tallyOf(entry->inode)) ++child->names;
  const Result<Inode> record = committedInode(index_, entry->inode);
  if (record.code() == ESTALE) return report(entry->inode, "it has a name but does not exist");
  if (!record) return;
  if ((record->mode & S_IFMT) != entry->type) report(entry->inode, "its entry has another type");
  if (!record->isNamedIn(directory)) {
    report(entry->inode, "it names another directory as its parent");
  }
}

void NamespaceCheck::checkCounts(const Tally& tally, const Inode& record) {
  const auto expect = [&](uint64_t recorded, uint64_t counted, const char* what) {
    if (recorded == counted) return;
    report(tally.id, concat("it should have ", recorded, ' ', what, " and has ", counted));
  };
  if (record.isFile() && (!validate(record.layout) || record.layout.content.inode != tally.id)) {
    report(tally.id, "its layout is malformed");
  } else if (const Status sound = validate(record); !sound) {
    report(tally.id, sound.error().message);
  }
  expect(record.entries, tally.entries, "entries");
  if (!record.isDirectory() || record.links == 0)
    return expect(record.trueLinks(), tally.names, "names");
  expect(tally.id == kRootInode ? 0 : 1, tally.names, "names");
  expect(record.links, 2 + uint64_t{tally.subdirectories}, "links");
  if (!reachesRoot(tally.id)) report(tally.id, "its parents do not lead to the root");
}

bool NamespaceCheck::reachesRoot(InodeId directory) {
  for (std::set<InodeId> seen; directory != kRootInode;) {
    const Result<Inode> record = committedInode(index_, directory);
    if (!record || !seen.insert(directory).second) return false;
    directory = record->parent;
  }
  return true;
}

}  // namespace

Task<Result<std::vector<Finding>>> checkNamespace(Index& index, size_t most) {
  NamespaceCheck check(index, most);
  CO_TRY(co_await check.run());
  co_return std::move(check.findings);
}

Task<Status> addPaths(Index& index, std::vector<Finding>& findings) {
  if (findings.empty()) co_return Done{};
  std::set<InodeId> wanted;
  for (const Finding& finding : findings) wanted.insert(finding.inode);
  std::map<InodeId, std::pair<InodeId, std::string>> places;
  const EntryVisitor note = [&](InodeId directory, std::string_view name, const Entry* entry) {
    if (entry != nullptr && (S_ISDIR(entry->type) || wanted.contains(entry->inode))) {
      places.try_emplace(entry->inode, directory, name);
    }
  };
  CO_TRY(co_await forEachEntry(index, note));
  for (Finding& finding : findings) {
    InodeId at = finding.inode;
    std::string path;
    for (std::set<InodeId> seen; places.contains(at) && seen.insert(at).second;) {
      path.insert(0, '/' + places[at].second);
      at = places[at].first;
    }
    if (at == kRootInode) finding.path = path.empty() ? "/" : path;
  }
  co_return Done{};
}

}  // namespace abacus::upkeep
