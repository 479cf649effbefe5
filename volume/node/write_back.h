#pragma once

#include <functional>
#include <map>
#include <memory>
#include <unordered_set>
#include <vector>

#include "volume/node/leased_inode.h"
#include "volume/node/manager_session.h"

namespace abacus {

// Makes a node's changes durable, in rounds. A round is a snapshot of everything changed since the
// last, taken between operations. Its file data goes to the stores first, and then its metadata to
// the catalog as one transaction. So what survives the node is the state at one past moment.
class WriteBack {
 public:
  explicit WriteBack(ManagerSession& session);

  // Told of each inode of a commit that the catalog has made durable.
  std::function<void(const std::shared_ptr<LeasedInode>&)> onCommitted;
  // The catalog refused a commit, so the node's cache can no longer be trusted.
  std::function<void()> onRefused;

  // Each notes a change that the caller has just made under the inode's exclusive lease.
  void noteCreated(const std::shared_ptr<LeasedInode>& inode);
  // For a change to the record that the data cannot be read back without: its size or layout.
  void noteReshaped(const std::shared_ptr<LeasedInode>& inode);
  void noteRecord(const std::shared_ptr<LeasedInode>& inode);
  void noteEntry(const std::shared_ptr<LeasedInode>& directory, const std::string& name,
                 std::optional<Entry> entry);
  void noteData(std::shared_ptr<LeasedData> data);
  void noteDiscarded(Layout layout);
  // Does nothing for a request made at home. The receipt is left out if, once the round's data has
  // been written, `holds` says that the reply is no longer true.
  template <typename Reply>
  void noteReceipt(const RequestId& id, const Reply& reply, std::function<bool()> holds = nullptr) {
    if (!id.empty()) open_.receipts.push_back({{id, encodeRecord(reply)}, std::move(holds)});
  }

  // Whether a change must wait for room before it is made.
  bool full() const;
  Task<> untilRoom();
  // Starts the open round now rather than in a moment.
  void hurry();
  bool isDurable(const LeasedInode& inode) const { return inode.written.round <= durableRound_; }
  // These wait for changes noted so far: all of the inode's, those that its data cannot be read
  // back without, or all of the node's. EIO if the session ends first, and the changes with it.
  Task<Status> untilDurable(const std::shared_ptr<LeasedInode>& inode) {
    return untilDurable(inode->written.round);
  }
  Task<Status> untilReadable(const std::shared_ptr<LeasedInode>& inode) {
    return untilDurable(inode->written.dataRound);
  }
  Task<Status> untilAllDurable();

  // Rises with each commit.
  uint64_t commits() const { return durableRound_; }
  // Lets a large directory's cache drop the entries that the catalog has.
  void trimEntries(LeasedInode& directory) const { directory.entries.trim(durableRound_); }

  // When the session has ended: forget() each inode, and reset() to drop all that is not durable.
  static void forget(LeasedInode& inode) { inode.written.unborn = false; }
  void reset();
  void stop() { tasks_.cancel(); }

 private:
  struct Round {
    std::vector<std::shared_ptr<LeasedInode>> inodes;
    std::map<std::pair<InodeId, std::string>, std::optional<Entry>> entries;
    std::vector<std::shared_ptr<LeasedData>> data;
    std::unordered_set<const LeasedData*> dataSeen;
    std::vector<Layout> discarded;
    std::vector<std::pair<catalog::Receipt, std::function<bool()>>> receipts;
    size_t bytes = 0;

    size_t changes() const {
      return inodes.size() + entries.size() + data.size() + discarded.size() + receipts.size();
    }
  };

  void noteChange(size_t bytes);
  Task<Status> untilDurable(uint64_t round);
  bool due() const;
  Task<> run();
  Task<Status> commit(Round round, uint64_t number);

  ManagerSession& session_;
  Round open_;
  uint64_t openRound_ = 1;
  uint64_t durableRound_ = 0;
  uint64_t wantedRound_ = 0;
  uint64_t resets_ = 0;
  WaitList work_;
  WaitList progress_;
  TaskGroup tasks_;
};

}  // namespace abacus
