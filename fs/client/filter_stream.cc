#include "fs/client/filter_stream.h"

#include "objects/filter/filter.h"
#include "rpc/task/text.h"

namespace abacus {
namespace {

// A shorter file is through before its size matters, and starts where similar ones did best.
constexpr uint64_t kLeastPredictedBytes = kMiB;
// The share of its input that a filter is taken to pass on, until it has been measured.
constexpr double kAssumedYield = 0.1;

// Of the filters, and then of the file's own top object.
std::vector<Load> expectedFiltering(uint64_t size, size_t filters) {
  if (size < kLeastPredictedBytes) return {};
  const auto flowOf = [](double bytes) {
    return Flow{bytes / kMiB, bytes, 1 + bytes / (4 * kMiB)};
  };
  std::vector<Load> loads(filters, {.served = flowOf(kAssumedYield * static_cast<double>(size))});
  loads.push_back({.served = flowOf(static_cast<double>(size))});
  return loads;
}

}  // namespace

Task<Result<std::unique_ptr<FilterStream>>> FilterStream::open(Node& node, StackTable& stacks,
                                                               InodeId inode, const Inode& record,
                                                               uint32_t user,
                                                               std::vector<filter::Spec> specs) {
  if (specs.empty() || specs.size() > filter::kMostStacked) {
    co_return Error{EINVAL, concat("a stream takes 1 to ", filter::kMostStacked, " filters")};
  }
  StackTable::Top top{.expected = expectedFiltering(record.size, specs.size())};
  for (filter::Spec& spec : specs) {
    spec = CO_TRY(node.plugins.resolve(std::move(spec)));
    top.family += spec.name + ' ';
    if (filter::prepareToTravel(spec)) top.mayBeRefused = true;
  }
  top.objects = filter::images(inode, specs);
  top.dataIsHere = co_await node.copies.holdsMostOf(record);
  auto stack = CO_TRY(stacks.above(inode, record, user, std::move(top)));
  co_return std::make_unique<FilterStream>(std::move(stack));
}

Task<Status> FilterStream::advance(uint64_t offset) {
  if (offset < heldFrom_) held_ = {};
  held_.data = held_.data.slice(offset - std::min(offset, heldFrom_));
  heldFrom_ = offset;
  if (!held_.data.empty() || held_.finished) co_return Done{};
  const filter::Next request{offset};
  held_ = CO_TRY(co_await stack_->call(request));
  co_return Done{};
}

Task<Result<filter::Output>> FilterStream::next(size_t most) {
  const auto turn = co_await turn_.acquire();
  CO_TRY(co_await advance(position_));
  filter::Output part = held_;
  part.data = held_.data.slice(0, most);
  part.finished = held_.finished && part.data.size() == held_.data.size();
  position_ += part.data.size();
  co_return part;
}

Task<Result<Chain>> FilterStream::read(Range range) {
  const auto turn = co_await turn_.acquire();
  Chain data;
  while (data.size() < range.length) {
    CO_TRY(co_await advance(range.offset + data.size()));
    data.append(held_.data.slice(0, range.length - data.size()));
    if (held_.finished) break;
  }
  co_return data;
}

}  // namespace abacus
