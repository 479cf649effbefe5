#pragma once

#include "volume/node/metadata.h"
#include "volume/protocol/versions.h"

namespace abacus {

// Takes a client's requests about snapshots, forks and quotas to the manager.
class VersionCalls {
 public:
  explicit VersionCalls(Metadata& metadata) : metadata_(metadata) {}

  // It numbers the request, so that it is done once however often it has to be sent.
  template <typename Request>
  Answer<Request> call(Request request) {
    for (const InodeId inode : inodesOf(request)) CO_TRY(co_await untilKnown(inode));
    request.actor.request = ++lastRequest_;
    Result<typename Request::Reply> reply = co_await metadata_.session().call(request);
    if (!reply) co_return explained(reply.error());
    co_return std::move(reply);
  }
  // All the pages of it.
  Task<Result<std::vector<versions::Change>>> diff(versions::Diff request);

  template <typename Request>
  static std::vector<InodeId> inodesOf(const Request& request) {
    if constexpr (requires { request.target; }) {
      return {request.source, request.target};
    } else if constexpr (requires { request.other; }) {
      return {request.directory, request.other};
    } else {
      return {request.directory};
    }
  }

 private:
  Task<Status> untilKnown(InodeId inode);
  static Error explained(const Error& error);

  Metadata& metadata_;
  uint64_t lastRequest_ = 0;
};

}  // namespace abacus
