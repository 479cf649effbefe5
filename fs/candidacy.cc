#include "fs/candidacy.h"

#include "objects/replica/journaled_index.h"
#include "rpc/log.h"

namespace abacus {

Candidacy::Candidacy(Node& node, Index& index, const ServerConfig& config,
                     const std::string& address, std::optional<replica::Position> position)
    : node_(node),
      config_(config),
      unjournaled_(!position && config.managers.empty()),
      replica_(index, position.value_or(replica::Position{})),
      candidate_(node.link, *config.coordinator, replica_,
                 {{address, config.diskId}, config.volumeId, config.journal}) {}

Task<Error> Candidacy::run() {
  if (unjournaled_) {
    const replica::Position founding{node_.endpoint.environment().random.next() | 1, 0, true};
    co_await replica_.setPosition(founding);
  }
  for (;;) {
    term_ = CO_TRY(co_await candidate_.campaign());
    journaled_ =
        std::make_unique<replica::JournaledIndex>(node_.link.clock(), *term_, replica_.index());
    manager_ = std::make_unique<Manager>(node_, *journaled_, config_);
    manager_->sessions().tenure = [this] { return term_->left(); };
    term_->copiedUpTo = [this] { return manager_->sessions().journalCopiedUpTo(); };
    CO_TRY(manager_->start());
    logInfo("elected manager");
    const Error why = co_await term_->untilOver();
    logWarning("no longer the manager: ", why.describe());
    manager_.reset();
    journaled_.reset();
    term_.reset();
  }
}

Task<> Candidacy::resign() {
  manager_.reset();
  journaled_.reset();
  if (term_) co_await term_->resign();
}

}  // namespace abacus
