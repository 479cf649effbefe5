#pragma once

#include "objects/nearby/sharing.h"
#include "objects/nearby/vouchers.h"
#include "objects/raid/raid.h"
#include "volume/cache_report.h"

namespace abacus::nearby {

// What all the nearby objects of one node share: its disk cache and its neighbours, if it has any.
// It reads each piece from the nearest of those that has the current version, or from the servers.
class Copies {
 public:
  // How to read from the servers.
  using Source = std::function<Answer<content::ReadVersioned>(content::ReadVersioned)>;

  Copies(raid::Engine& engine, cache::Pool& pool)
      : engine_(engine), pool_(pool), vouchers_(engine.peers()) {}
  // Call it once no read is running.
  void stop();

  // Each at most once, before any file is opened. See DiskCache::open.
  Task<Status> openDiskCache(Disk& disk, std::string name, uint64_t sizeBytes);
  Status share(const std::string& address);
  bool any() const { return disk_ || sharing_; }
  bool hasDiskCache() const { return disk_ != nullptr; }
  // Whether the disk cache has just been answering reads of small files, as in a walk of a tree.
  bool rereadsSmallFiles() const { return now() < rereadingUntil_; }

  // Whether read() would do anything but read from the servers.
  bool helps(const Layout& layout, const std::optional<content::ReadScope>& scope) const;
  // As from the servers, each stripe comes from one version. Holes may come as zeros.
  Task<Result<store::Sparse>> read(const content::ReadExtents& request, const Source& source);
  // For a read that went straight to the servers.
  void noteServerRead(InodeId file, Instant began, uint64_t bytes);
  Instant now() const { return pool_.metadata().session().clock().now(); }

  // Gets the file's part of those stripes into the disk cache, which must exist, and returns how
  // many bytes were not there yet.
  Task<Result<uint64_t>> warm(Inode file, Stripes stripes);
  // Whether the disk cache seems to have most of the file.
  Task<bool> holdsMostOf(Inode file);
  Task<> finish();

  // The reads of all files, or of one lately.
  CacheReport report() const;
  ReadSources sourcesOf(InodeId file);
  std::vector<Problem> problems() const;

 private:
  static constexpr size_t kMostFilesCounted = 4096;

  // A read within one stripe. Its ranges are from the stripe's start, and of whole blocks.
  struct StripeRead {
    const Layout& layout;
    content::ReadScope scope;
    const Source& source;
    uint64_t stripe = 0;
    // It must end up in the disk cache.
    bool warming = false;
    std::vector<Piece> pieces;
    uint64_t missedBytes = 0;

    InodeId file() const { return layout.content.inode; }
    StripeId id() const { return store::stripeOf(contentOf(layout, stripe), stripe); }
  };

  void vouchAhead(LeasedInode& file);
  Task<Result<store::Sparse>> readWithin(StripeRead read, Range range);
  Task<Result<uint64_t>> warmStripe(StripeRead read, Range range);
  Task<Status> gather(StripeRead& read, Range range);
  Task<store::Ranges> readFromDisk(StripeRead& read, Range range);
  Task<Status> readShared(StripeRead& read, Range range);
  Task<Result<Piece>> readFromServers(const StripeRead& read, Range range);
  Task<Status> take(StripeRead& read, Piece piece);
  Task<Status> takeFromServers(StripeRead& read, Range range);
  void count(InodeId file, uint64_t ReadSources::*source, uint64_t bytes);

  raid::Engine& engine_;
  cache::Pool& pool_;
  Vouchers vouchers_;
  std::unique_ptr<DiskCache> disk_;
  std::unique_ptr<Sharing> sharing_;
  ReadSources sources_;
  Instant rereadingUntil_;
  LruMap<InodeId, ReadSources> byFile_{kMostFilesCounted};
};

}  // namespace abacus::nearby
