#include "tests/sim/bank.h"

#include <numeric>

#include "rpc/task/key.h"
#include "rpc/task/text.h"

namespace abacus::sim {
namespace {

constexpr uint64_t kAccounts = 4;
constexpr uint64_t kOpeningBalance = 1'000'000;

Task<Result<uint64_t>> balanceOf(Client& client, InodeId directory, uint64_t account) {
  const directory::Found found = CO_TRY(co_await client.lookup(directory, concat(account)));
  const ModelNode node = CO_TRY(co_await readNode(client, found.inode));
  co_return node.cells[0];
}

Task<Status> setBalance(Client& client, InodeId directory, uint64_t account, uint64_t balance) {
  const directory::Found found = CO_TRY(co_await client.lookup(directory, concat(account)));
  const auto file = CO_TRY(co_await client.open(found.inode, 0, true));
  file::Write write{.data = Bytes::copyOf(makeKey(' ', balance).substr(1))};
  CO_TRY(co_await file->write(std::move(write)));
  co_return Done{};
}

}  // namespace

Task<Status> Bank::open(Client& client) {
  const directory::Create bank{{}, kRootInode, "bank", S_IFDIR | 0755};
  const directory::Found made = CO_TRY(co_await client.create(bank));
  directory_ = made.inode;
  for (uint64_t account = 0; account < kAccounts; ++account) {
    const directory::Create file{{}, directory_, concat(account), S_IFREG | 0644};
    CO_TRY(co_await client.create(file));
    CO_TRY(co_await setBalance(client, directory_, account, kOpeningBalance));
  }
  co_return co_await client.syncAll();
}

Task<Result<Bank::Balances>> Bank::read(Client& client, InodeId directory) {
  Balances balances;
  for (uint64_t account = 0; account < kAccounts; ++account) {
    const uint64_t balance = CO_TRY(co_await balanceOf(client, directory, account));
    balances.push_back(balance);
  }
  const uint64_t total = std::accumulate(balances.begin(), balances.end(), uint64_t{0});
  if (total != kAccounts * kOpeningBalance)
    problem_ = Error{EBADMSG, concat("the accounts add up to ", total)};
  co_return std::move(balances);
}

Task<Status> Bank::transfer(Client& client) {
  const uint64_t from = world_.random.below(kAccounts);
  const uint64_t to = (from + 1 + world_.random.below(kAccounts - 1)) % kAccounts;
  const uint64_t amount = 1 + world_.random.below(1000);
  const auto transaction = CO_TRY(co_await client.transactions().begin(rootActor(), directory_));
  for (const uint64_t account : {from, to}) {
    const uint64_t balance = CO_TRY(co_await balanceOf(client, transaction->root(), account));
    CO_TRY(co_await setBalance(client, transaction->root(), account,
                               account == from ? balance - amount : balance + amount));
  }
  const versions::Outcome outcome = CO_TRY(co_await transaction->commit());
  ++counts_[outcome.applied ? "transfers" : "transfers in conflict"];
  co_return Done{};
}

Task<Status> Bank::verify(Client& client, std::string snapshot) {
  const std::vector<std::string> path{std::string(kSnapshotsName), snapshot};
  const InodeId root = CO_TRY(co_await inodeAt(client, directory_, path));
  const Balances balances = CO_TRY(co_await read(client, root));
  if (seen_.try_emplace(snapshot, balances).first->second != balances)
    problem_ = Error{EBADMSG, "a snapshot of the accounts has changed"};
  co_return Done{};
}

Task<Status> Bank::snapshot(Client& client) {
  const uint64_t number = ++lastSnapshot_;
  const versions::TakeSnapshot request{rootActor(), directory_, concat(number)};
  CO_TRY(co_await client.versions().call(request));
  CO_TRY(co_await verify(client, request.name));
  ++counts_["snapshots among transfers"];
  const versions::DeleteSnapshot old{rootActor(), directory_,
                                     concat(1 + world_.random.below(number))};
  co_return co_await client.versions().call(old);
}

Task<> Bank::work(Client& client) {
  for (uint64_t left = world_.random.below(3); left > 0; --left) {
    Task<Status> working = world_.random.below(4) == 0 ? snapshot(client) : transfer(client);
    if (!co_await working) break;
  }
}

Task<Status> Bank::audit(Client& client) {
  CO_TRY(co_await read(client, directory_));
  const versions::ListSnapshots listing{rootActor(), directory_};
  const versions::SnapshotList list = CO_TRY(co_await client.versions().call(listing));
  for (const versions::SnapshotInfo& each : list.snapshots)
    CO_TRY(co_await verify(client, each.name));
  if (problem_) co_return *problem_;
  co_return Done{};
}

}  // namespace abacus::sim
