#include "fs/manager/cluster/sharers.h"

#include <algorithm>

namespace abacus::sharers {

Service::Service(Endpoint& endpoint, catalog::Sessions& sessions) : sessions_(sessions) {
  endpoint.serve<Meet>(Role::kClient, *this);
}

// Addresses that sort beside each other are likely to be in one room. Taking neighbours also makes
// the clients of a large room choose each other.
Result<Meet::Reply> Service::handle(const Caller& caller, Meet request) {
  const SessionId asker = TRY(sessions_.of(caller));
  if (request.address.empty() || request.address.size() > kMostAddressBytes)
    return Error{EINVAL, "that is not an address"};
  std::erase_if(addresses_, [&](const auto& each) {
    return !sessions_.exists(each.first) || each.second == request.address;
  });
  addresses_.erase(asker);
  std::vector<std::string_view> others;
  for (const auto& [session, address] : addresses_) {
    if (sessions_.connectionOf(session)) others.emplace_back(address);
  }
  std::sort(others.begin(), others.end());
  const size_t count = std::min(others.size(), kMostMet);
  const size_t own =
      std::lower_bound(others.begin(), others.end(), request.address) - others.begin();
  const size_t first = std::min(own - std::min(own, count / 2), others.size() - count);
  Meet::Reply met(others.begin() + first, others.begin() + first + count);
  addresses_[asker] = std::move(request.address);
  return met;
}

}  // namespace abacus::sharers
