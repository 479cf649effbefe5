#pragma once

#include "fs/manager/cluster/sessions.h"
#include "volume/protocol/registry.h"

namespace abacus::catalog {

// The volume's credentials, and which are revoked. It holds no secret.
class Registry final : private Sessions::Observer {
 public:
  Registry(Endpoint& endpoint, Index& index, Sessions& sessions);
  // Loads the credentials. Call it after Sessions::start().
  Status start();

  Answer<Enrol> handle(Caller caller, Enrol request);
  Answer<Revoke> handle(Caller caller, Revoke request);
  Result<ListCredentials::Reply> handle(const Caller& caller, ListCredentials request) const;

 private:
  void onSessionReady(SessionId session) override;
  void save(const Enrolment& enrolment);
  std::vector<CredentialId> revoked() const;

  Clock& clock_;
  Index& index_;
  Sessions& sessions_;
  std::map<CredentialId, Enrolment> known_;
};

}  // namespace abacus::catalog
