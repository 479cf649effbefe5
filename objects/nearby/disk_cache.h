#pragma once

#include <string>

#include "objects/nearby/segments.h"
#include "objects/nearby/slot_index.h"
#include "rpc/task/task_group.h"
#include "volume/map.h"

namespace abacus::nearby {

// Pieces of stripes on a local disk, by version. It may forget any of them, and never gives bytes
// that it was not given. No trouble with the disk makes a caller fail or wait long: the cache then
// has nothing, and problems() says why.
class DiskCache {
 public:
  // `name` is for messages. The disk must outlive the cache. A cache that is damaged or had another
  // size starts empty, and one of a newer format is refused.
  static Task<Result<std::unique_ptr<DiskCache>>> open(Environment environment, Disk& disk,
                                                       std::string name, uint64_t sizeBytes);
  DiskCache(Environment environment, Disk& disk, std::string name, uint64_t sizeBytes,
            std::shared_ptr<File> index, std::shared_ptr<File> data);

  // The parts of the range that it may have, of whichever version.
  Task<store::Ranges> mayHave(StripeId stripe, Range range);
  // The parts that it has of that version. Unless `reuse` is false, that counts for keeping them.
  Task<std::vector<Piece>> read(PieceId wanted, bool reuse = true);
  // Stores the piece in the background, unless the disk is behind.
  void keep(Piece piece);
  // Stores it, or says why it cannot.
  Task<Status> keepNow(Piece piece);
  // Writes what it has yet to, so that the next mount finds it.
  Task<> finish();

  const std::string& name() const { return name_; }
  uint64_t sizeBytes() const { return sizeBytes_; }
  uint64_t usedBytes() const { return parts_ ? parts_->segments.usedBytes() : 0; }
  std::vector<Problem> problems() const;

 private:
  // All that goes if the files are deleted. Work in flight keeps it.
  struct Parts {
    Parts(const Geometry& geometry, const std::shared_ptr<File>& indexFile,
          std::shared_ptr<File> dataFile, Random& random);

    std::shared_ptr<File> data;
    Segments segments;
    SlotIndex index;
  };
  using PartsRef = std::shared_ptr<Parts>;

  enum class Trouble : uint8_t { kDeleted, kSlow, kFull, kFailing, kDamaged };

  bool usable() const { return parts_ && lateCalls_ == 0; }
  template <typename T>
  Task<std::optional<T>> patiently(Task<T> task);
  void noteTrouble(Trouble trouble, std::string cause, std::string cure);
  void noteFailure(const Error& error);

  static Task<std::vector<Slot>> findSlots(PartsRef parts, StripeId stripe, Range range);
  Task<std::vector<Piece>> readPieces(PartsRef parts, PieceId wanted, bool reuse);
  Task<> keepQuietly(Piece piece);
  Task<Status> store(PartsRef parts, Piece piece);
  Task<Status> beginSegment(Parts& parts);
  Task<std::optional<uint64_t>> dropSegment(Parts& parts);
  // How much more the disk has free than the cache must leave.
  int64_t roomBytes() const;
  Task<Done> save(PartsRef parts);
  Task<> tend();

  Clock& clock_;
  Disk& disk_;
  const std::string name_;
  const uint64_t sizeBytes_;
  const Geometry geometry_;
  PartsRef parts_;

  // The segment that is being filled, and those that are being written to.
  std::optional<uint64_t> filling_;
  std::multiset<uint64_t> busy_;
  Semaphore allocating_;
  Semaphore saving_;
  uint64_t queuedBytes_ = 0;
  WaitList stored_;
  WaitList work_;
  // Calls to the disk that their callers have given up on.
  uint32_t lateCalls_ = 0;
  // Each, and when it was last seen.
  std::map<Trouble, std::pair<Problem, Instant>> troubles_;
  TaskGroup tasks_;
};

}  // namespace abacus::nearby
