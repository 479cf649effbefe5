// Answers the commands for snapshots, forks, transactions and quotas. See
// control/version_control.h.

#include <algorithm>

#include "fs/fuse/adaptor.h"
#include "fs/fuse/control/version_control.h"

namespace abacus::fuse {
namespace {

template <typename Request>
constexpr bool kOnlyReads =
    std::is_same_v<Request, versions::ListSnapshots> || std::is_same_v<Request, versions::Diff> ||
    std::is_same_v<Request, versions::GetUsage>;

template <typename Reply>
Task<Result<std::string>> encoded(Task<Result<Reply>> asking) {
  const Reply reply = CO_TRY(co_await asking);
  co_return encodeRecord(reply);
}

}  // namespace

// The manager checks the caller's permissions on the directories themselves. That the caller has
// them open shows that the kernel let it get there.
template <typename Request>
Task<Result<std::string>> Adaptor::relayVersions(versions::Actor actor, std::string body) {
  Request request = CO_TRY(decodeRecord<Request>(body));
  for (const InodeId inode : VersionCalls::inodesOf(request)) {
    const auto isIt = [&](const auto& each) {
      return each.second->inode == inode && each.second->uid == actor.user.uid;
    };
    if (std::none_of(directories_.begin(), directories_.end(), isIt)) co_return Error{EBADF};
  }
  if (!kOnlyReads<Request> && mount_.flags().readOnly)
    co_return Error{EROFS, "the mount is read-only"};
  request.actor = std::move(actor);
  co_return co_await encoded(client_.versions().call(std::move(request)));
}

Task<Result<std::string>> Adaptor::runTransaction(versions::Actor actor, DirectoryHandle& handle,
                                                  std::string verb) {
  if (mount_.flags().readOnly) co_return Error{EROFS, "the mount is read-only"};
  if (verb == control::kBeginVerb) {
    handle.transaction =
        CO_TRY(co_await client_.transactions().begin(std::move(actor), handle.inode));
    co_return handle.transaction->name();
  }
  const std::unique_ptr<OpenTransaction> transaction = std::move(handle.transaction);
  if (!transaction) co_return Error{EINVAL, "no transaction has begun"};
  if (verb == control::kCommitVerb) co_return co_await encoded(transaction->commit());
  co_await transaction->abort();
  co_return std::string();
}

Task<Result<std::string>> Adaptor::answerVersions(Call& call, DirectoryHandle& handle,
                                                  std::string request) {
  using namespace versions;
  const size_t end = std::min(request.find('\0'), request.size());
  const std::string verb = request.substr(0, end);
  const std::string body = request.substr(std::min(end + 1, request.size()));
  const Actor actor{call.user(), call.ownsMount()};
  CO_TRY(co_await untilManagerAnswers());
  if (verb == control::kBeginVerb || verb == control::kCommitVerb || verb == control::kAbortVerb)
    co_return co_await runTransaction(actor, handle, verb);
  std::optional<Task<Result<std::string>>> relaying;
  const auto consider = [&]<typename... Requests>() {
    ((verb == Requests::kName ? (void)relaying.emplace(relayVersions<Requests>(actor, body))
                              : void()),
     ...);
  };
  consider.operator()<TakeSnapshot, DeleteSnapshot, RestoreSnapshot, ListSnapshots, SetSchedule,
                      Diff, MakeFork, Merge, SetQuota, GetUsage>();
  if (!relaying) co_return Error{EINVAL, "the mount is older than this command"};
  co_return co_await *relaying;
}

Task<Status> Adaptor::controlVersions(Call& call, std::shared_ptr<DirectoryHandle> handle,
                                      unsigned command, std::string request) {
  int code = 0;
  if (command == control::kAskVersions) {
    const Result<std::string> reply = co_await answerVersions(call, *handle, std::move(request));
    code = reply.code();
    handle->unsent = Bytes::copyOf(reply ? *reply : reply.error().describe());
  }
  const Chain part = handle->unsent.slice(0, sizeof(control::FilterPacket::data));
  handle->unsent = handle->unsent.slice(part.size(), handle->unsent.size() - part.size());
  replyPacket(call, code, {.data = part, .finished = handle->unsent.empty()});
  co_return Done{};
}

}  // namespace abacus::fuse
