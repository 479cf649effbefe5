#include "fs/client/transactions.h"

#include "rpc/task/key.h"
#include "rpc/task/text.h"

namespace abacus {
namespace {

// So that they fit in one message, even with the longest names.
constexpr size_t kMostReads = 100'000;

}  // namespace

OpenTransaction::OpenTransaction(Transactions& owner, versions::Actor actor, InodeId directory,
                                 InodeId root, std::string name)
    : owner_(owner),
      actor_(std::move(actor)),
      directory_(directory),
      root_(root),
      name_(std::move(name)),
      inodes_{root} {
  owner_.byName_[{directory_, name_}] = this;
  owner_.byPrefix_[prefixOf(root_)] = this;
}

OpenTransaction::~OpenTransaction() {
  owner_.forget(*this);
  if (!ended_) owner_.aborts_.spawnUncharged(owner_.abort(actor_, root_));
}

bool OpenTransaction::hasRoom() {
  everything_ = everything_ || std::max(names_.size(), listed_.size()) >= kMostReads;
  return !everything_;
}

Task<Result<versions::Outcome>> OpenTransaction::merge() {
  CO_TRY(co_await owner_.metadata_.writeBack().untilTreeDurable(root_));
  if (lost_ != 0)
    co_return Error{lost_,
                    "some of the transaction's writes were lost: " + Error{lost_}.describe()};
  versions::Reads reads{
      {inodes_.begin(), inodes_.end()}, {}, {listed_.begin(), listed_.end()}, everything_};
  for (const auto& [directory, name] : names_) reads.names.push_back({directory, name});
  versions::End request{actor_, root_, std::move(reads)};
  co_return co_await owner_.calls_.call(std::move(request));
}

Task<Result<versions::Outcome>> OpenTransaction::commit() {
  if (std::exchange(ended_, true)) co_return Error{EINVAL, "the transaction has ended already"};
  Result<versions::Outcome> outcome = co_await merge();
  owner_.forget(*this);
  if (!outcome || !outcome->applied) co_await owner_.abort(actor_, root_);
  co_return std::move(outcome);
}

Task<> OpenTransaction::abort() {
  owner_.forget(*this);
  if (!std::exchange(ended_, true)) co_await owner_.abort(actor_, root_);
}

Task<Result<std::unique_ptr<OpenTransaction>>> Transactions::begin(versions::Actor actor,
                                                                   InodeId directory) {
  const versions::Begin request{actor, directory};
  const InodeId root = CO_TRY(co_await calls_.call(request));
  const std::string secret =
      makeKey('t', metadata_.session().endpoint().environment().random.next());
  co_return std::make_unique<OpenTransaction>(*this, std::move(actor), directory, root,
                                              concat(kNamePrefix, hexadecimal(secret.substr(1))));
}

// If this fails, the session has ended, and the transaction with it.
Task<> Transactions::abort(versions::Actor actor, InodeId root) {
  const versions::End request{std::move(actor), root};
  (void)co_await calls_.call(request);
}

void Transactions::forget(const OpenTransaction& transaction) {
  byName_.erase({transaction.directory_, transaction.name_});
  std::erase_if(byPrefix_, [&](const auto& each) { return each.second == &transaction; });
}

InodeId Transactions::rootAt(InodeId directory, const std::string& name) const {
  const auto found = byName_.find({directory, name});
  return found != byName_.end() ? found->second->root_ : InodeId{};
}

OpenTransaction* Transactions::watching(InodeId directory) const {
  const auto found = byPrefix_.find(prefixOf(directory));
  return found != byPrefix_.end() && found->second->hasRoom() ? found->second : nullptr;
}

void Transactions::noteLookup(InodeId directory, const std::string& name, InodeId found) {
  OpenTransaction* transaction = watching(directory);
  if (transaction == nullptr) return;
  transaction->names_.emplace(directory, name);
  if (!isWatched(found)) return;
  transaction->inodes_.insert(found);
  byPrefix_[prefixOf(found)] = transaction;
}

// A file that a transaction has made has no alias, and is known by its path.
void Transactions::noteLostWrite(InodeId inode, int code) {
  if (const auto found = byPrefix_.find(prefixOf(inode)); found != byPrefix_.end())
    found->second->lost_ = code;
  if (!anyOpen()) return;
  const std::string path = names_.pathOf(inode);
  for (const auto& [name, transaction] : byName_) {
    if (isWithin(path, names_.pathOf(transaction->root_))) transaction->lost_ = code;
  }
}

void Transactions::noteListed(InodeId directory) {
  if (OpenTransaction* transaction = watching(directory)) transaction->listed_.insert(directory);
}

}  // namespace abacus
