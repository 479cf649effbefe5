#include "fs/store/erase_part.h"

namespace abacus::store {

Task<Status> erasePart(Units& units, FreedParts& freed, ContentPart part, bool whole,
                       size_t& erased) {
  constexpr size_t kPage = 64;
  for (uint64_t from = part.firstStripe; from < part.endStripe;) {
    const size_t most = std::min<uint64_t>(kPage, part.endStripe - from);
    std::vector<ListedStripe> page = CO_TRY(units.list(part.content(), from, most));
    std::erase_if(page,
                  [&](const ListedStripe& stripe) { return stripe.number >= part.endStripe; });
    if (page.empty()) break;
    from = page.back().number + 1;
    if (!whole) freed.add({part.inode, part.generation, page.front().number, from});
    for (const ListedStripe& stripe : page) {
      if (++erased % kPage == 0) co_await yield();
      const Units::Pin unit = units.pin(stripeOf(part.content(), stripe.number));
      const auto turn = co_await unit->turn.acquire();
      units.erase(unit);
    }
    if (page.size() < most) break;
  }
  co_return whole ? freed.forget(part.content()) : Done{};
}

}  // namespace abacus::store
