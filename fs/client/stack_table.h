#pragma once

#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "fs/client/pin_table.h"
#include "fs/common/node.h"
#include "runtime/placer.h"
#include "volume/report.h"

namespace abacus {

// A client's stacks. They are made on first use, and kept for a while after their last so that
// their data can be written back, their measurements are not lost, and status can show them.
class StackTable {
  struct Slot;

 public:
  // Keeps a stack in use.
  class Use {
   public:
    Use(StackTable& table, Slot& slot);
    Use(Use&& other) noexcept : table_(other.table_), slot_(std::exchange(other.slot_, nullptr)) {}
    ~Use();

    Stack* operator->() const;

   private:
    StackTable* table_;
    Slot* slot_;
  };

  // Objects to put above a file's own. The fields are StackPlan's, but `expected` has a load only
  // for these and for the file's top object. The objects below that one are given the same load.
  struct Top {
    std::vector<ObjectImage> objects;
    std::string family;
    std::vector<Load> expected;
    bool mayBeRefused = false;
    // The disk cache has the data, so only a pin takes them from the client.
    bool dataIsHere = false;
  };

  StackTable(Node& node, Names& names);
  void stop();

  Use directory(InodeId inode);
  // `user` may see the stack in status. A new one starts where those of other files did best that
  // were opened for `writing`, or for reading. One that is only read stays with the client's
  // copies.
  Use file(InodeId inode, const Inode& record, uint32_t user, bool writing);
  // A stack of its own, with `top` over the file's usual objects.
  Result<Use> above(InodeId inode, const Inode& record, uint32_t user, Top top);
  // The inode's directory or file stack, if it has one now.
  std::optional<Use> existing(InodeId inode);
  // See Stack::meterShortcut.
  void meterShortcut(InodeId directory);

  // Returns when the live stacks have moved.
  Task<Status> pin(Pin pin);
  // The same for the inode's own stack, which must be in use.
  Task<Status> followPins(InodeId inode) { return followPins(slots_.at({inode, 0})); }
  // Takes up the directory's placement, if it has one. Live stacks follow in the background.
  void noteDirectory(InodeId directory, const Inode& record);

  // Adds the objects and migrations: all, or with `user` those of the files that they opened. Of
  // more than `most` stacks, the busiest.
  void describe(ClientReport& report, std::optional<uint32_t> user, size_t most = SIZE_MAX);
  // The stacks of `path` itself, and then the busiest few beneath it.
  std::vector<StackReport> explain(const std::string& path, std::optional<uint32_t> user);
  Placer::Figures figures() const { return placer_.figures(); }

 private:
  // An inode, and 0 for its own stack or else a serial number.
  using Key = std::pair<InodeId, uint64_t>;

  struct Slot : RingNode {
    Key key;
    uint64_t serial = 0;
    StackRef placed;
    Template stack;
    uint32_t uses = 0;
    uint32_t user = 0;
    // Unless they are pinned, the objects down to the nearby object stay on the client.
    bool keptByCopies = false;
    Instant idleSince;
  };

  StackPlan filePlan(const Inode& record, std::string family) const;
  Result<Use> open(Key key, StackPlan plan, uint32_t user, bool keptByCopies = false);
  CutRange allowedCuts(InodeId inode, const std::vector<std::string>& kinds,
                       bool keptByCopies) const;
  Task<Status> followPins();
  Task<Status> followPins(const Slot& slot);
  std::vector<HostAddress> directoryHosts() const;
  Task<> followPinsQuietly();
  Task<> followPinsQuietly(const Slot& slot);
  std::vector<HostAddress> hostsAmong(const std::vector<ServerId>& servers) const;
  static void keepBusiest(std::vector<const Slot*>& slots, size_t most);
  void close(Slot& idle);
  void closeOldest() { close(static_cast<Slot&>(idle_.next())); }
  Task<> closeIdle();

  Node& node_;
  Names& names_;
  Placer placer_;
  PinTable pins_;
  RingNode idle_;
  size_t idleCount_ = 0;
  std::map<Key, Slot> slots_;
  uint64_t lastSerial_ = 0;
  WaitList somethingIdle_;
  TaskGroup tasks_;
};

}  // namespace abacus
