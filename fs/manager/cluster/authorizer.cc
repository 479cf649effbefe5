#include "fs/manager/cluster/authorizer.h"

#include "fs/manager/records.h"
#include "volume/spans.h"

namespace abacus::catalog {
namespace {

// Twice as many changes as a node's WriteBack puts in one round.
constexpr size_t kMostRestrictedChanges = 16384;

// The old record with those parts of the new one that a writer may change.
Inode asWritten(Inode old, const Inode& written) {
  old.mode &= written.mode | ~static_cast<uint32_t>(S_ISUID | S_ISGID);
  if (written.xattr(kCapabilitiesXattr) == nullptr) old.dropCapabilities();
  old.mtime = written.mtime;
  old.ctime = written.ctime;
  old.size = written.size;
  if (old.layout.content.generation != written.layout.content.generation) {
    old.layout.servers = written.layout.servers;
    old.layout.group = written.layout.group;
  }
  old.layout.spans = written.layout.spans;
  old.layout.content.generation = written.layout.content.generation;
  old.dataVersion = written.dataVersion;
  old.sparse = written.sparse;
  old.allocatedBytes = written.allocatedBytes;
  old.allocated = written.allocated;
  old.dataLost = old.dataLost && written.dataLost;
  // An older node, or an older manager, drops the birth time.
  if (old.birthNs == 0 || written.birthNs == 0) old.birthNs = written.birthNs;
  return old;
}

// Whether each generation that the layout has gained is the session's own, and in groups that fit.
bool gainsOnlyOwn(const Layout& old, const Layout& written, SessionId session,
                  const GroupTable& table) {
  if (written == old) return true;
  Layout respanned = old;
  respanned.spans = written.spans;
  if (!validate(old) || (written != respanned && makerOf(written.content.generation) != session))
    return false;
  const auto before = generationsOf(old);
  for (const auto& [generation, groups] : generationsOf(written)) {
    for (const GroupId id : groups) {
      const bool known = before.contains(generation) && before.at(generation).contains(id);
      if (!known && makerOf(generation) != session) return false;
      const Group* group = table.find(id);
      const bool fits = group != nullptr && group->dataUnits == written.dataUnits &&
                        group->parityUnits == written.parityUnits;
      if (written.grouped() && !fits) return false;
    }
  }
  return true;
}

}  // namespace

Authorizer::Authorizer(Endpoint& endpoint, Index& index, Sessions& sessions)
    : clock_(endpoint.environment().clock), index_(index), sessions_(sessions) {
  endpoint.serve<GetToken>(Role::kRestricted, *this);
  endpoint.serve<Vouch>(Role::kServer, *this);
}

const Rights* Authorizer::rightsOf(SessionId session) const {
  // A session that has ended may do nothing: it is confined to inode 0, which never exists.
  static constexpr Rights kNoRights{.subtree = 0, .readOnly = true};
  const Identity* identity = sessions_.identityOf(session);
  if (identity == nullptr) return &kNoRights;
  return identity->restricted() ? &identity->rights : nullptr;
}

Result<Inode> Authorizer::read(InodeId inode) const { return committedInode(index_, inode); }

Result<Access> Authorizer::accessOf(SessionId session, const Rights& rights, InodeId inode) const {
  const Inode record = TRY(read(inode));
  const bool reachable =
      TRY(isReachable(rights, inode, record, std::bind_front(&Authorizer::read, this)));
  if (!reachable && !(record.trueLinks() == 0 && holds(session, inode))) return outsideRights();
  return accessTo(rights, record);
}

Status Authorizer::permit(SessionId session, InodeId inode, Access wanted) const {
  const Rights* rights = rightsOf(session);
  if (rights == nullptr) return Done{};
  const Access allowed = TRY(accessOf(session, *rights, inode));
  return checkAccess(*rights, allowed, wanted);
}

Status Authorizer::permitLease(SessionId session, InodeId inode, Lease lease) const {
  return permit(session, inode, lease >= Lease::kExclusive ? Access::kWrite : Access::kSee);
}

Status Authorizer::permitCommit(SessionId session, const Commit& commit) const {
  if (rightsOf(session) == nullptr) return Done{};
  if (!commit.entries.empty() || !commit.receipts.empty()) return outsideRights();
  if (commit.inodes.size() + commit.discarded.size() > kMostRestrictedChanges)
    return Error{E2BIG, "a commit has too many changes"};
  for (const Layout& layout : commit.discarded) TRY(validate(layout));
  for (const auto& [inode, created, record] : commit.inodes) {
    if (created) return outsideRights();
    const Inode old = TRY(read(inode));
    if (!old.isFile() || !validate(record.layout) || record.size > kMaxFileBytes ||
        !gainsOnlyOwn(old.layout, record.layout, session, sessions_.groups().table()) ||
        encodeRecord(asWritten(old, record)) != encodeRecord(record)) {
      return outsideRights();
    }
    if (record.layout != old.layout && !checkServers(record.layout, sessions_.map()))
      return outsideRights();
  }
  return Done{};
}

Answer<GetToken> Authorizer::handle(Caller caller, GetToken request) {
  const SessionId asker = CO_TRY(sessions_.of(caller));
  if (request.session != asker && !sessions_.isServer(asker)) co_return outsideRights();
  if (read(request.inode).code() == ESTALE) {
    const Announce announce{request.inode};
    co_await sessions_.deliver(makerOf(request.inode), announce);
  }
  const Identity* holder = sessions_.identityOf(request.session);
  if (holder == nullptr) co_return Error{hosting::kNotHosted, "the stack's session has ended"};
  const Access allowed = CO_TRY(accessOf(request.session, holder->rights, request.inode));
  CO_TRY(checkAccess(holder->rights, allowed, request.wanted));
  AccessToken token{request.inode, holder->id, allowed,
                    (clock_.now() + kTokenTime).time_since_epoch().count()};
  token.signature = signatureOf(token, sessions_.tokenKey());
  co_return token;
}

Status Authorizer::handle(const Caller& /*caller*/, const Vouch& request) const {
  const Identity* holder = sessions_.identityOf(request.session);
  if (holder != nullptr && holder->id == request.credential) return Done{};
  return Error{hosting::kNotHosted, "the credential has no such session"};
}

}  // namespace abacus::catalog
