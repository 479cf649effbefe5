#include "fs/manager/cluster/registry.h"

#include "fs/manager/records.h"
#include "rpc/task/log.h"

namespace abacus::catalog {

constexpr size_t kMostCredentials = 65536;
constexpr size_t kMostEnrolmentBytes = 8 * kKiB;
// A revoked credential stays on the list for this long after it has expired, for slow clocks.
constexpr Duration kExpirySlack = 24h;

Registry::Registry(Endpoint& endpoint, Index& index, Sessions& sessions)
    : clock_(endpoint.environment().clock), index_(index), sessions_(sessions) {
  sessions_.observe(*this);
  endpoint.serve<Enrol, Revoke, ListCredentials>(Role::kAdmin, *this);
}

Status Registry::start() {
  bool sound = true;
  TRY(index_.scan(makeKey(kCredentialKey), "", [&](std::string_view key, std::string_view value) {
    Result<Enrolment> record = decodeRecord<Enrolment>(value);
    sound = record.ok();
    if (sound) known_[keyNumber<CredentialId>(key, 0)] = record.take();
    return sound;
  }));
  if (!sound) return Error{EIO, "a credential's record in the catalog is damaged"};
  sessions_.members().setRevoked(revoked());
  return Done{};
}

std::vector<CredentialId> Registry::revoked() const {
  std::vector<CredentialId> ids;
  const int64_t longAgo = clock_.wallNs() - kExpirySlack.count();
  for (const auto& [id, each] : known_) {
    if (each.revoked && !each.identity.expired(longAgo)) ids.push_back(id);
  }
  return ids;
}

void Registry::save(const Enrolment& enrolment) {
  known_[enrolment.identity.id] = enrolment;
  Batch batch;
  batch.put(makeKey(kCredentialKey, enrolment.identity.id), encodeRecord(enrolment));
  index_.write(batch);
}

// The founding admin's credential and those of servers are issued without asking the manager, so
// they are enrolled when they are first used.
void Registry::onSessionReady(SessionId session) {
  const Identity* identity = sessions_.identityOf(session);
  if (identity != nullptr && !known_.contains(identity->id)) save({*identity});
}

Answer<Enrol> Registry::handle(Caller /*caller*/, Enrol request) {
  Enrolment& wanted = request.enrolment;
  const std::string& name = wanted.identity.name;
  if (weigh(wanted) > kMostEnrolmentBytes) co_return Error{ENAMETOOLONG};
  for (const auto& [id, other] : known_) {
    const bool live = !other.revoked && !other.identity.expired(clock_.wallNs());
    if (id != wanted.identity.id && live && other.identity.name == name) {
      co_return Error{EEXIST, concat("a credential is named '", name,
                                     "' already; revoke it, or choose another name")};
    }
  }
  if (const auto earlier = known_.find(wanted.identity.id); earlier != known_.end()) {
    if (earlier->second.revoked)
      co_return Error{EACCES, concat("'", name, "' has been revoked, and cannot be renewed")};
    wanted.path = earlier->second.path;
    // The credential's earlier file stays usable until its own expiry. A revocation is forgotten
    // after the enrolled expiry, so that must never be the sooner of the two.
    const int64_t before = earlier->second.identity.expiresAt;
    int64_t& after = wanted.identity.expiresAt;
    if (after != 0 && (before == 0 || after < before)) {
      co_return Error{
          EINVAL, concat("a renewal cannot shorten the life of '", name, "'; revoke it instead")};
    }
  } else if (known_.size() >= kMostCredentials) {
    co_return Error{ENOSPC, concat("a volume takes ", kMostCredentials, " credentials")};
  }
  wanted.revoked = false;
  save(wanted);
  co_await index_.sync();
  co_return Done{};
}

Answer<Revoke> Registry::handle(Caller caller, Revoke request) {
  if (request.name == kFoundingAdmin || request.name == caller->peer().name) {
    co_return Error{
        EPERM,
        concat("'", request.name,
               "' is the founding admin's credential or the one in use, and cannot be revoked")};
  }
  std::vector<Enrolment> named;
  for (const auto& [id, each] : known_) {
    if (each.identity.name == request.name) named.push_back(each);
  }
  if (named.empty()) co_return Error{ENOENT, concat("no credential is named '", request.name, "'")};
  std::erase_if(named, [](const Enrolment& each) { return each.revoked; });
  if (revoked().size() + named.size() > kMostRevoked) {
    co_return Error{ENOSPC, concat("a volume takes ", kMostRevoked,
                                   " revoked credentials that have not expired")};
  }
  for (Enrolment& each : named) {
    each.revoked = true;
    save(each);
  }
  co_await index_.sync();
  sessions_.members().setRevoked(revoked());
  logInfo(caller->peer().name, " revoked the credential ", request.name);
  co_return Done{};
}

Result<ListCredentials::Reply> Registry::handle(const Caller& /*caller*/,
                                                ListCredentials /*request*/) const {
  std::vector<Enrolment> all;
  all.reserve(known_.size());
  for (const auto& [id, each] : known_) all.push_back(each);
  return all;
}

}  // namespace abacus::catalog
