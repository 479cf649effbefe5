#include "fs/candidacy.h"

#include "objects/replica/journaled_index.h"
#include "rpc/log.h"

namespace abacus {

constexpr Duration kStandingPause = 1s;

Candidacy::Candidacy(Node& node, Index& index, const ServerConfig& config,
                     const std::string& address, replica::Position position)
    : node_(node),
      config_(config),
      replica_(index, position),
      candidate_(node.link, *config.coordinator, replica_,
                 {{address, config.diskId}, config.volumeId, config.journal}) {}

Task<Error> Candidacy::run() {
  if (replica_.position().founding) co_await replica_.setPosition(replica_.position());
  for (;;) {
    term_ = CO_TRY(co_await candidate_.campaign());
    const Status served = co_await serveTerm();
    const bool givingWay = term_->givingWay();
    if (!served || givingWay) co_await resign();
    if (!served) co_return served.error();
    manager_.reset();
    journaled_.reset();
    term_.reset();
    if (givingWay) co_await node_.link.clock().sleep(replica::kTermTime);
  }
}

Task<Status> Candidacy::serveTerm() {
  Clock& clock = node_.link.clock();
  journaled_ = std::make_unique<replica::JournaledIndex>(clock, *term_, replica_.index());
  manager_ = std::make_unique<Manager>(node_, *journaled_, config_);
  manager_->sessions().tenure = [this] { return term_->left(); };
  term_->copiedUpTo = [this] { return manager_->sessions().members().journalCopiedUpTo(); };
  CO_TRY(manager_->start());
  logInfo("elected manager");
  for (;;) {
    // A manager that every node refuses would keep the office from those that they would take.
    CO_TRY(node_.endpoint.standingOf(node_.endpoint.environment().network.identity()));
    const std::optional<Error> why = co_await within(clock, kStandingPause, term_->untilOver());
    if (!why) continue;
    logWarning("no longer the manager: ", why->describe());
    co_return Done{};
  }
}

Task<> Candidacy::resign() {
  manager_.reset();
  journaled_.reset();
  if (term_) co_await term_->resign();
}

}  // namespace abacus
