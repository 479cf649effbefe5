#pragma once

#include <map>
#include <memory>
#include <optional>

#include "objects/raid/peers.h"
#include "rpc/task/lru_map.h"
#include "volume/protocol/copies.h"
#include "volume/spans.h"

namespace abacus::nearby {

// What the stores vouch for: each stripe's version, and the checksums of its units. Questions that
// come together leave together. Answers are kept for as long as the reader's tenure, and are asked
// for ahead of it. Nobody waits long for one: without it, the data is read from the stores.
class Vouchers {
 public:
  explicit Vouchers(raid::Peers& peers) : peers_(peers) {}
  void stop() { tasks_.cancel(); }

  Task<std::optional<store::Timestamp>> versionOf(const Layout& layout, content::ReadScope scope,
                                                  uint64_t stripe);
  Task<std::optional<store::Voucher>> checksumsOf(const Layout& layout, content::ReadScope scope,
                                                  uint64_t stripe, size_t unit);
  // For the first versionOf() under that scope, which then need not wait.
  void askAhead(const Layout& layout, content::ReadScope scope) {
    pageOf(layout, scope, 0, kVersionOnly);
  }
  // A read has shown the stripe's version. A repair changes that under any lease.
  void noteVersion(content::ReadScope scope, uint64_t stripe, store::Timestamp version);

 private:
  // In place of a unit's number, to ask for the version alone.
  static constexpr uint32_t kVersionOnly = UINT32_MAX;
  static constexpr size_t kMostPages = 4096;

  // The answers about one unit of each of some adjacent stripes.
  struct Page {
    struct Entry {
      store::StripeId stripe;
      bool awaited = false;
      store::Voucher voucher;
    };

    uint64_t firstStripe = 0;
    std::vector<Entry> entries;
    Instant askedAt;
    WaitList answered;
  };

  struct PageKey {
    uint64_t tenure = 0;
    uint64_t number = 0;
    uint32_t unit = 0;

    bool operator==(const PageKey&) const = default;
  };

  struct PageHash {
    size_t operator()(const PageKey& key) const {
      return SeededRandom(key.tenure).next() + key.number * (kMaxStripeWidth + 1) + key.unit;
    }
  };

  struct Question {
    store::VouchQuery query;
    std::shared_ptr<Page> page;
  };

  static uint64_t stripesPerPage(uint32_t unit) { return unit == kVersionOnly ? 32 : 8; }
  Task<std::optional<store::Voucher>> get(const Layout& layout, content::ReadScope scope,
                                          uint64_t stripe, uint32_t unit);
  std::shared_ptr<Page> pageOf(const Layout& layout, content::ReadScope scope, uint64_t number,
                               uint32_t unit);
  std::shared_ptr<Page> ask(const Layout& layout, Stripes stripes, uint32_t unit);
  std::optional<ServerId> whomToAsk(const Layout& located, uint64_t stripe, uint32_t unit) const;
  Task<> sendSoon();
  Task<> send(ServerId server, std::vector<Question> questions);

  raid::Peers& peers_;
  LruMap<PageKey, std::shared_ptr<Page>, PageHash> pages_{kMostPages};
  // By disk and, for a restricted client, by content.
  std::map<std::pair<ServerId, ContentId>, std::vector<Question>> unsent_;
  TaskGroup tasks_;
};

}  // namespace abacus::nearby
