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
  struct Events {
    std::function<void(const std::shared_ptr<LeasedInode>&)> onCommitted;
    // The catalog refused a round, so the node's cache can no longer be trusted.
    std::function<void()> onRefused;
  };

  WriteBack(ManagerSession& session, Events events);

  // The round that changes join now, and the last that is durable.
  uint64_t openRound() const { return openRound_; }
  uint64_t durableRound() const { return durableRound_; }

  // These take the inode's exclusive lease for granted, and do not wait.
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
  // EIO if the session ends first, and the changes with it.
  Task<Status> untilDurable(uint64_t round);
  Task<Status> untilAllDurable();

  // Drops every change that is not durable.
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
  bool due() const;
  Task<> run();
  Task<Status> commit(Round round, uint64_t number);

  ManagerSession& session_;
  Events events_;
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
