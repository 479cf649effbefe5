#include "fs/manager/cluster/authorizer.h"

#include "fs/manager/catalog/share_edit.h"
#include "fs/manager/records.h"
#include "volume/sharing.h"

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
  old.layout.shared = written.layout.shared;
  old.name = written.name;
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
  respanned.shared = written.shared;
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

// Whether each shared stripe was one before, of the same content and in the same group.
bool sharesNoMore(const Layout& old, const Layout& written) {
  for (const ContentPart& run : written.shared) {
    for (uint64_t stripe = run.firstStripe; stripe < run.endStripe;) {
      const ContentPart* before = runAt(old, stripe);
      if (before == nullptr || before->content() != run.content() ||
          spanAt(old, stripe).span.groups != spanAt(written, stripe).span.groups) {
        return false;
      }
      stripe = std::min(endOfPiece(old, stripe), endOfPiece(written, stripe));
    }
  }
  return true;
}

}  // namespace

Authorizer::Authorizer(Endpoint& endpoint, Index& index, Namespace& names, Sessions& sessions)
    : clock_(endpoint.environment().clock),
      index_(index),
      names_(names),
      sessions_(sessions),
      writableUntil_(clock_.now() + kTokenTime) {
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

Result<Inode> Authorizer::read(InodeId inode) const { return names_.committed(inode); }

Result<Access> Authorizer::accessOf(SessionId session, const Rights& rights, InodeId inode) const {
  const Inode record = TRY(read(inode));
  const bool reachable =
      TRY(isReachable(rights, inode, record, std::bind_front(&Authorizer::read, this)));
  if (!reachable && !(record.trueLinks() == 0 && holds(session, inode))) return outsideRights();
  return std::min(accessTo(rights, record), isInSnapshot(inode) ? Access::kRead : Access::kWrite);
}

Status Authorizer::permit(SessionId session, InodeId inode, Access wanted) const {
  const Rights* rights = rightsOf(session);
  if (rights == nullptr) return Done{};
  const Access allowed = TRY(accessOf(session, *rights, inode));
  return checkAccess(*rights, allowed, wanted);
}

Status Authorizer::permitLease(SessionId session, InodeId inode, Lease lease) const {
  if (lease == Lease::kExclusive && isInSnapshot(inode)) return snapshotIsReadOnly();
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
    Inode old = TRY(read(inode));
    if (!old.isFile() || !validate(record.layout) || record.size > kMaxFileBytes)
      return outsideRights();
    // The client was given the frozen layout if a snapshot saw the file then, or does now.
    if (canShare(old) && !haveCommonGeneration(old.layout, record.layout)) {
      old.layout = frozen(std::move(old.layout), old.size);
    } else if (names_.isSeenBySnapshot(inode, old)) {
      return outsideRights();
    }
    for (const auto& [generation, groups] : generationsOf(record.layout)) {
      if (!ownsGeneration(old.layout, generation) && isShared(index_, {inode, generation}))
        return outsideRights();
    }
    if (!sharesNoMore(old.layout, record.layout) ||
        !gainsOnlyOwn(old.layout, record.layout, session, sessions_.groups().table()) ||
        encodeRecord(asWritten(old, record)) != encodeRecord(record)) {
      return outsideRights();
    }
    if (record.layout != old.layout && !checkServers(record.layout, sessions_.map()))
      return outsideRights();
  }
  return Done{};
}

// Keeps a token for a file that shares data to the one content that is asked for.
Status Authorizer::narrow(AccessToken& token, const GetToken& request) const {
  Inode file = TRY(read(request.inode));
  const bool seen = canShare(file) && names_.isSeenBySnapshot(request.inode, file);
  if (!request.content) {
    if (seen || hasSharedContent(index_, request.inode)) token.generation = kNoGeneration;
    return Done{};
  }
  const ContentId content = *request.content;
  token.inode = content.inode;
  token.generation = content.generation;
  if (content.generation == 0) return outsideRights();
  const bool isFrozenNow =
      (seen && ownsGeneration(file.layout, content.generation)) || isShared(index_, content);
  if (content.inode == request.inode && !isFrozenNow) return Done{};
  if (canShare(file)) file.layout = frozen(std::move(file.layout), file.size);
  const auto isOfIt = [&](const ContentPart& run) { return run.content() == content; };
  if (request.wanted == Access::kWrite ||
      std::none_of(file.layout.shared.begin(), file.layout.shared.end(), isOfIt)) {
    return outsideRights();
  }
  token.access = std::min(token.access, Access::kRead);
  return Done{};
}

Task<> Authorizer::endWriteTokens() {
  const std::vector<SessionId> clients = sessions_.clients();
  const auto mayWrite = [this](SessionId each) {
    const Rights* rights = rightsOf(each);
    return rights != nullptr && !rights->readOnly;
  };
  if (clock_.now() < writableUntil_ && std::any_of(clients.begin(), clients.end(), mayWrite))
    co_await sessions_.startTokenRound();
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
  if (sessions_.map().hasGroups()) CO_TRY(narrow(token, request));
  if (token.access == Access::kWrite) writableUntil_ = clock_.now() + kTokenTime;
  token.round = sessions_.map().tokenRound;
  token.signature = signatureOf(token, sessions_.tokenKey());
  co_return token;
}

Status Authorizer::handle(const Caller& /*caller*/, const Vouch& request) const {
  const Identity* holder = sessions_.identityOf(request.session);
  if (holder != nullptr && holder->id == request.credential) return Done{};
  return Error{hosting::kNotHosted, "the credential has no such session"};
}

}  // namespace abacus::catalog
