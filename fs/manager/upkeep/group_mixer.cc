// A lost disk is rebuilt from its partners, which are the other members of its groups. The partner
// that shares most groups with it has most to send, and the rebuild waits for that one.

#include <algorithm>

#include "fs/manager/upkeep/group_draft.h"

namespace abacus::upkeep {
namespace {

// Exchanges members between empty groups. Each disk keeps its number of places, and each exchange
// lowers the sum of the squares of all pairs' excesses, so exchanges come to an end.
class GroupMixer {
 public:
  GroupMixer(GroupDraft& draft, const DraftShape& shape)
      : draft_(draft), shape_(shape), shared_(draft.disks.size()) {
    const auto places = static_cast<double>(shape.groups * shape.width());
    double products = places * places;
    for (const double each : shape.places) products -= each * each;
    pairsPerProduct_ = places * static_cast<double>(shape.width() - 1) / std::max(products, 1.0);
  }

  void run() {
    const size_t width = shape_.width();
    size_t steps = 0;
    for (size_t index = 0; index < draft_.groups.size() && steps < kMostSteps; ++index) {
      const DraftGroup& group = draft_.groups[index];
      for (size_t place = 0; place < group.disks.size() && isFree(group); ++place) {
        if (!hasCrowdedPair(group, group.disks[place])) continue;
        steps += shape_.groups * width * width * width;
        exchange(index, place);
      }
    }
  }

 private:
  bool isFree(const DraftGroup& group) const {
    return group.shape == &shape_ && group.settled && group.bytes == 0;
  }

  // How many groups the two disks would share in a perfect mix.
  double fairShare(size_t one, size_t other) const {
    return shape_.places[one] * shape_.places[other] * pairsPerProduct_;
  }

  double excess(size_t one, size_t other) {
    std::vector<double>& counts = shared_[one];
    if (counts.empty()) {
      counts.resize(draft_.disks.size());
      draft_.countPartners(one, counts, &shape_);
    }
    return counts[other] - fairShare(one, other);
  }

  // Among many disks a pair meets only once or twice, and each partner has little to send anyway.
  bool hasCrowdedPair(const DraftGroup& group, size_t disk) {
    return std::any_of(group.disks.begin(), group.disks.end(), [&](size_t partner) {
      return partner != disk && fairShare(disk, partner) >= 2 && excess(disk, partner) > 1;
    });
  }

  // Half of what the sum of squares loses if `in` replaces `out` in the group, while `out` goes to
  // `other`. A disk that is in both groups keeps both partners.
  double gain(const DraftGroup& group, size_t out, size_t in, const DraftGroup& other) {
    double sum = 0;
    for (const size_t partner : group.disks) {
      if (partner == out || other.has(partner)) continue;
      sum += excess(out, partner) - excess(in, partner) - 1;
    }
    return sum;
  }

  bool suits(const DraftGroup& group, size_t place, size_t disk) const {
    return draft_.canTake(group, disk) &&
           draft_.spreadWith(shape_.division, group.disks, place, disk) == Spread::kEven;
  }

  void exchange(size_t index, size_t place) {
    const DraftGroup& group = draft_.groups[index];
    const size_t out = group.disks[place];
    std::optional<std::pair<size_t, size_t>> best;
    double most = kLeastGain;
    for (size_t otherIndex = 0; otherIndex < draft_.groups.size(); ++otherIndex) {
      const DraftGroup& other = draft_.groups[otherIndex];
      if (!isFree(other) || other.has(out)) continue;
      for (size_t otherPlace = 0; otherPlace < other.disks.size(); ++otherPlace) {
        const size_t in = other.disks[otherPlace];
        if (group.has(in)) continue;
        const double sum = gain(group, out, in, other) + gain(other, in, out, group);
        if (sum <= most || !suits(group, place, in) || !suits(other, otherPlace, out)) continue;
        best = {otherIndex, otherPlace};
        most = sum;
      }
    }
    if (!best) return;
    const auto [otherIndex, otherPlace] = *best;
    const DraftGroup& other = draft_.groups[otherIndex];
    draft_.swap(index, place, other.disks[otherPlace], MoveReason::kRebalancing);
    draft_.swap(otherIndex, otherPlace, out, MoveReason::kRebalancing);
    for (const size_t disk : group.disks) shared_[disk].clear();
    for (const size_t disk : other.disks) shared_[disk].clear();
  }

  static constexpr double kLeastGain = 0.5;
  // A plan must not hold up the manager's loop.
  static constexpr size_t kMostSteps = 2'000'000;

  GroupDraft& draft_;
  const DraftShape& shape_;
  double pairsPerProduct_ = 0;
  // For each disk, the groups that it shares with each other disk. Empty until it is needed.
  std::vector<std::vector<double>> shared_;
};

}  // namespace

void mixGroups(GroupDraft& draft, const DraftShape& shape) { GroupMixer(draft, shape).run(); }

}  // namespace abacus::upkeep
