#include "objects/nearby/vouchers.h"

#include <algorithm>

#include "volume/spans.h"

namespace abacus::nearby {
namespace {

constexpr Duration kVoucherPatience = 1s;

}  // namespace

Task<std::optional<store::Timestamp>> Vouchers::versionOf(const Layout& layout,
                                                          content::ReadScope scope,
                                                          uint64_t stripe) {
  const std::optional<store::Voucher> voucher = co_await get(layout, scope, stripe, kVersionOnly);
  if (!voucher) co_return std::nullopt;
  co_return voucher->version;
}

Task<std::optional<store::Voucher>> Vouchers::checksumsOf(const Layout& layout,
                                                          content::ReadScope scope, uint64_t stripe,
                                                          size_t unit) {
  return get(layout, scope, stripe, static_cast<uint32_t>(unit));
}

void Vouchers::noteVersion(content::ReadScope scope, uint64_t stripe, store::Timestamp version) {
  const PageKey key{scope.tenure, stripe / stripesPerPage(kVersionOnly), kVersionOnly};
  const std::shared_ptr<Page>* page = pages_.find(key);
  if (page == nullptr || stripe - (*page)->firstStripe >= (*page)->entries.size()) return;
  const store::Voucher& voucher = (*page)->entries[stripe - (*page)->firstStripe].voucher;
  if (voucher.known && voucher.version != version) pages_.erase(key);
}

Task<std::optional<store::Voucher>> Vouchers::get(const Layout& layout, content::ReadScope scope,
                                                  uint64_t stripe, uint32_t unit) {
  const Result<Layout> located = co_await peers_.locate(layout, stripe);
  if (!located) co_return std::nullopt;
  Clock& clock = peers_.clock();
  std::shared_ptr<Page> page;
  if (scope.tenure != 0) {
    const uint64_t number = stripe / stripesPerPage(unit);
    page = pageOf(layout, scope, number, unit);
    pageOf(layout, scope, number + 1, unit);
  }
  const auto entryIn = [stripe](Page& each) { return &each.entries[stripe - each.firstStripe]; };
  const bool usable = page && stripe - page->firstStripe < page->entries.size() &&
                      entryIn(*page)->stripe == store::stripeOf(located->content, stripe);
  if (!usable || (!entryIn(*page)->voucher.known && !entryIn(*page)->awaited)) {
    if (page && clock.now() > page->askedAt + kVoucherPatience)
      pages_.erase({scope.tenure, stripe / stripesPerPage(unit), unit});
    page = ask(layout, {stripe, stripe + 1}, unit);
  }
  const Page::Entry* entry = entryIn(*page);
  while (entry->awaited && clock.now() < page->askedAt + kVoucherPatience)
    co_await page->answered.waitUntil(clock, page->askedAt + kVoucherPatience);
  if (!entry->voucher.known) co_return std::nullopt;
  co_return entry->voucher;
}

// Null if the scope has none of its stripes.
std::shared_ptr<Vouchers::Page> Vouchers::pageOf(const Layout& layout, content::ReadScope scope,
                                                 uint64_t number, uint32_t unit) {
  const Stripes stripes{std::max(number * stripesPerPage(unit), scope.firstStripe),
                        std::min((number + 1) * stripesPerPage(unit), scope.endStripe)};
  if (stripes.first >= stripes.end) return nullptr;
  std::shared_ptr<Page>& page = pages_[{scope.tenure, number, unit}];
  if (!page) page = ask(layout, stripes, unit);
  return page;
}

std::shared_ptr<Vouchers::Page> Vouchers::ask(const Layout& layout, Stripes stripes,
                                              uint32_t unit) {
  const ManagerSession& session = peers_.session();
  auto page = std::make_shared<Page>();
  page->firstStripe = stripes.first;
  page->askedAt = peers_.clock().now();
  page->entries.reserve(stripes.end - stripes.first);
  const bool sendingSoon = !unsent_.empty();
  for (uint64_t stripe = stripes.first; stripe < stripes.end; ++stripe) {
    Page::Entry& entry = page->entries.emplace_back();
    entry.stripe = store::stripeOf(contentOf(layout, stripe), stripe);
    const Result<Layout> located = stripeLayout(layout, stripe, session.groups());
    if (!located || entry.stripe.generation == kNoGeneration) continue;
    const std::optional<ServerId> server = whomToAsk(*located, stripe, unit);
    if (!server) continue;
    entry.awaited = true;
    peers_.noteReading(layout, stripe);
    const ContentId apart = session.identity().restricted() ? entry.stripe.content() : ContentId{};
    unsent_[{*server, apart}].push_back(
        {{entry.stripe, located->stamp(), unit != kVersionOnly}, page});
  }
  if (!sendingSoon && !unsent_.empty()) tasks_.spawnUncharged(sendSoon());
  return page;
}

// Any unit has the stripe's version, and a mirror's units are all alike.
std::optional<ServerId> Vouchers::whomToAsk(const Layout& located, uint64_t stripe,
                                            uint32_t unit) const {
  const bool any = unit == kVersionOnly || located.dataUnits == 1;
  const Group* group = peers_.session().groups().find(located.group);
  for (size_t each = any ? 0 : unit; each < (any ? located.width() : unit + 1); ++each) {
    const ServerId server = located.serverOf(stripe, each);
    const Member* member = group != nullptr ? group->memberOn(server) : nullptr;
    const bool doubtful = member != nullptr && member->filling;
    if (peers_.reachable(server) && !(any && doubtful)) return server;
  }
  return std::nullopt;
}

Task<> Vouchers::sendSoon() {
  co_await yield();
  for (auto& [to, questions] : std::exchange(unsent_, {})) {
    for (size_t first = 0; first < questions.size(); first += store::kMostVouched) {
      const size_t end = std::min(questions.size(), first + store::kMostVouched);
      tasks_.spawn(send(to.first, {questions.begin() + first, questions.begin() + end}));
    }
  }
}

Task<> Vouchers::send(ServerId server, std::vector<Question> questions) {
  store::Vouch request{server};
  request.units.reserve(questions.size());
  for (const Question& question : questions) request.units.push_back(question.query);
  Result<store::Vouch::Reply> reply = co_await peers_.call(request);
  for (size_t i = 0; i < questions.size(); ++i) {
    Page& page = *questions[i].page;
    Page::Entry& entry = page.entries[questions[i].query.stripe.number - page.firstStripe];
    if (reply && reply->size() == questions.size()) entry.voucher = std::move((*reply)[i]);
    entry.awaited = false;
    page.answered.wakeAll();
  }
}

}  // namespace abacus::nearby
