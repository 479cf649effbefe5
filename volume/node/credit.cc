#include "volume/node/credit.h"

#include <algorithm>

namespace abacus {
namespace {

// Credit that is forgotten comes back to its quota with the next round.
constexpr size_t kMostBalances = 16384;

}  // namespace

Credit::Credit(ManagerSession& session) : session_(session) {
  session_.observe(*this);
  session_.endpoint().serve<catalog::GiveCredit>(Role::kServer, *this);
}

Amount Credit::leftOf(InodeId root) const {
  const auto found = balances_.find(root);
  return found != balances_.end() ? found->second.left : Amount{};
}

bool Credit::covers(const catalog::Standing& standing, const Amount& amount) const {
  return std::all_of(standing.quotas.begin(), standing.quotas.end(),
                     [&](const auto& quota) { return leftOf(quota.root).covers(amount); });
}

void Credit::spend(const catalog::Standing& standing, const Amount& amount) {
  for (const catalog::QuotaRound& quota : standing.quotas) {
    const auto found = balances_.find(quota.root);
    if (found != balances_.end()) found->second.left -= amount;
  }
}

Task<Status> Credit::ask(catalog::Standing standing, Amount amount) {
  for (const catalog::QuotaRound& quota : standing.quotas) {
    if (leftOf(quota.root).covers(amount)) continue;
    beforeAsking();
    const catalog::GetCredit request{quota.root, amount};
    const Status given = co_await session_.call(request);
    if (!given && given.code() != catalog::kSessionLost) co_return given;
  }
  co_return Done{};
}

Amount& Credit::balanceOf(const catalog::QuotaRound& quota) {
  if (balances_.size() >= kMostBalances) balances_.clear();
  Balance& balance = balances_[quota.root];
  if (balance.round != quota.round) balance = {quota.round};
  return balance.left;
}

void Credit::noteGranted(const catalog::Standing& standing) {
  for (const catalog::QuotaRound& quota : standing.quotas) balanceOf(quota);
}

Status Credit::handle(const Caller& caller, const catalog::GiveCredit& request) {
  if (!session_.isManager(caller)) return Error{EACCES};
  balanceOf(request.quota) += request.amount;
  return Done{};
}

}  // namespace abacus
