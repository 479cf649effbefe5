#include "objects/raid/listing.h"

#include <algorithm>

#include "objects/raid/stripe_read.h"
#include "volume/sharing.h"

namespace abacus::raid {
namespace {

constexpr uint32_t kListingPage = 256;

using Pages = std::map<ServerId, std::vector<store::ListedStripe>>;

Listing mergeListings(const Pages& pages, uint64_t end) {
  Listing listing;
  if (end != kNoLastStripe) listing.next = end;
  std::map<uint64_t, store::ListedStripe> merged;
  for (const auto& [disk, page] : pages) {
    for (const store::ListedStripe& stripe : page) {
      store::ListedStripe& all = merged.try_emplace(stripe.number, stripe).first->second;
      const bool changing = all.changing || stripe.changing;
      if (!stripe.unusable && (all.unusable || stripe.version > all.version)) all = stripe;
      all.changing = changing;
    }
    if (page.size() < kListingPage) continue;
    listing.next = std::min(listing.next.value_or(UINT64_MAX), page.back().number + 1);
  }
  for (const auto& [number, stripe] : merged) {
    if (number < listing.next.value_or(UINT64_MAX)) listing.stripes.push_back(stripe);
  }
  return listing;
}

// The groups that have the span's stripes. A layout of format 1 counts as one group, with no id.
Task<Result<std::vector<Group>>> groupsOfSpan(Peers& peers, const Layout& layout, Span span) {
  std::vector<Group> groups;
  if (!layout.grouped()) {
    Group& only = groups.emplace_back();
    for (const ServerId server : layout.servers) only.members.push_back({server});
    co_return std::move(groups);
  }
  Layout one = narrowed(layout, {0, 0});
  one.spans.clear();
  for (const GroupId id : std::set(span.groups.begin(), span.groups.end())) {
    one.group = id;
    CO_TRY(co_await peers.locate(one, 0));
    groups.push_back(*peers.session().groups().find(id));
  }
  co_return std::move(groups);
}

// For each disk to ask, the groups of which it must have all that its place holds.
std::map<ServerId, std::vector<GroupStamp>> whomToAsk(const std::vector<Group>& groups) {
  std::map<ServerId, std::vector<GroupStamp>> disks;
  for (const Group& group : groups) {
    for (const Member& member : group.members) {
      disks[member.disk];
      if (member.filling && member.source == ServerId{}) continue;
      std::vector<GroupStamp>& stamps = disks[member.filling ? member.source : member.disk];
      if (group.id != GroupId{}) stamps.push_back({group.id, group.version});
    }
  }
  return disks;
}

// Every member has a record of every committed write, even if only that it missed it. So one
// place's answer is enough, and the others only add the writes that are in doubt. A place that is
// changing hands takes both its disks to answer for it.
template <typename Test>
bool anyPlace(const Group& group, Test passes) {
  return std::any_of(group.members.begin(), group.members.end(), [&](const Member& member) {
    return passes(member.disk) &&
           (!member.filling || (member.source != ServerId{} && passes(member.source)));
  });
}

size_t countEmpty(const Group& group, const Pages& pages) {
  return std::count_if(group.members.begin(), group.members.end(), [&](const Member& member) {
    const auto page = pages.find(member.disk);
    return !member.filling && page != pages.end() && page->second.empty();
  });
}

}  // namespace

Task<Result<Listing>> listStripes(Peers& peers, const Layout& layout, uint64_t from) {
  const SpanAt at{spanAt(layout, from).span, endOfPiece(layout, from)};
  if (contentOf(layout, from).generation == kNoGeneration) co_return mergeListings({}, at.end);
  peers.noteReading(layout, from);
  for (unsigned attempt = 1;; ++attempt) {
    const std::vector<Group> groups = CO_TRY(co_await groupsOfSpan(peers, layout, at.span));
    std::vector<ServerId> asked;
    std::vector<Answer<store::List>> calls;
    for (auto& [disk, stamps] : whomToAsk(groups)) {
      if (!peers.reachable(disk)) continue;
      const store::List request{disk, contentOf(layout, from), from, kListingPage,
                                {},   std::move(stamps)};
      asked.push_back(disk);
      calls.push_back(peers.call(request));
    }
    auto replies = co_await all(std::move(calls));
    Pages pages;
    std::set<ServerId> broken;
    for (size_t i = 0; i < replies.size(); ++i) {
      const int code = replies[i].code();
      if (code != 0 && code != EAGAIN && !isAbsence(code)) broken.insert(asked[i]);
      if (code != 0) continue;
      // A writer can name any stripe to a store, but the offsets of these would wrap around.
      std::erase_if(pages[asked[i]] = replies[i].take(), [&](const store::ListedStripe& stripe) {
        return stripe.number > kMostOffset / layout.stripeBytes();
      });
    }
    const auto answered = [&](ServerId disk) { return pages.contains(disk); };
    const auto mayAnswer = [&](ServerId disk) {
      return !peers.lost(disk) && !broken.contains(disk);
    };
    bool whole = true;
    for (const Group& group : groups) {
      if (anyPlace(group, answered)) continue;
      if (!anyPlace(group, mayAnswer)) co_return beyondRepair(layout, from);
      whole = false;
    }
    if (whole) {
      Listing listing = mergeListings(pages, at.end);
      const GroupId first =
          groupOf(layout, listing.stripes.empty() ? from : listing.stripes.front().number);
      for (const Group& group : groups) {
        if (group.id == first) listing.emptyStores = countEmpty(group, pages);
      }
      co_return std::move(listing);
    }
    co_await peers.pause(attempt);
  }
}

}  // namespace abacus::raid
