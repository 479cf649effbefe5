#include "rpc/system/tls_network.h"

#include <deque>

#include "rpc/system/listening.h"
#include "rpc/task/log.h"

namespace abacus {
namespace {

constexpr Duration kHandshakeDeadline = 5s;
constexpr size_t kMostHandshakes = 256;
// After running out of descriptors or memory.
constexpr Duration kAcceptPause = 100ms;
// How long one of a name's addresses has to answer before the next is tried beside it.
constexpr Duration kNextAddressPause = 250ms;
constexpr int kSocketFlags = SOCK_NONBLOCK | SOCK_CLOEXEC;

class TlsListener final : public Listener {
 public:
  TlsListener(SystemLoop& loop, TlsContext& tls, std::vector<ListeningSocket> sockets,
              std::string address, const std::function<void(const std::string&)>& onStranger)
      : loop_(loop),
        tls_(tls),
        sockets_(std::move(sockets)),
        address_(std::move(address)),
        onStranger_(onStranger) {
    for (const ListeningSocket& each : sockets_)
      tasks_.spawnUncharged(acceptSockets(each.socket.get()));
  }

  const std::string& address() const override { return address_; }

  Task<std::unique_ptr<Stream>> accept() override {
    while (admitted_.empty()) co_await arrived_.wait();
    std::unique_ptr<Stream> stream = std::move(admitted_.front().stream);
    admitted_.pop_front();
    co_return std::move(stream);
  }

 private:
  struct Admitted {
    std::unique_ptr<Stream> stream;
    Semaphore::Permit slot;
  };

  Task<> acceptSockets(int socket) {
    const std::unique_ptr<SystemLoop::Watch> watch = loop_.watch(socket);
    for (;;) {
      auto slot = co_await slots_.acquire();
      SocketAddress from;
      Descriptor peer(accept4(socket, from.raw(), &from.size, kSocketFlags));
      if (peer) {
        tasks_.spawn(admit(std::move(peer), from.numeric().text(), std::move(slot)));
        co_await yield();
      } else if (errno == EAGAIN) {
        co_await watch->readable();
      } else if (errno != ECONNABORTED) {
        logWarning(systemError("cannot accept a connection").message);
        co_await loop_.sleep(kAcceptPause);
      }
    }
  }

  Task<> admit(Descriptor peer, std::string from, Semaphore::Permit slot) {
    auto handshake = tls_.secure(std::move(peer), TlsContext::Side::kListener, from);
    auto stream = co_await within(loop_, kHandshakeDeadline, std::move(handshake));
    if (!stream || !stream->ok()) {
      logDebug("refused ", from, ": ", stream ? stream->error().describe() : "too slow");
      if (stream && stream->code() == EACCES) onStranger_(from);
      co_return;
    }
    admitted_.push_back({stream->take(), std::move(slot)});
    arrived_.wakeAll();
  }

  SystemLoop& loop_;
  TlsContext& tls_;
  std::vector<ListeningSocket> sockets_;
  std::string address_;
  const std::function<void(const std::string&)>& onStranger_;
  Semaphore slots_{kMostHandshakes};
  std::deque<Admitted> admitted_;
  WaitList arrived_;
  TaskGroup tasks_;
};

Task<Result<std::vector<SocketAddress>>> resolveOn(Workers& workers, Address address) {
  using Found = Result<std::vector<SocketAddress>>;
  const auto found = std::make_shared<Found>(resolveAddress(address, Lookup::kNumericOnly));
  if (!found->ok()) {
    const auto job = [found, address] { *found = resolveAddress(address, Lookup::kMayBlock); };
    co_await workers.run(job);
  }
  co_return *found;
}

// Connects to whichever of a name's addresses answers first. They are tried in order, but none is
// waited out: one that drops packets would use up the caller's whole deadline.
class AddressRace {
 public:
  AddressRace(SystemLoop& loop, TlsContext& tls, std::string name)
      : loop_(loop), tls_(tls), name_(std::move(name)) {}

  Task<Result<std::unique_ptr<Stream>>> run(std::vector<SocketAddress> targets) {
    for (size_t next = 0; !decided() && (next < targets.size() || running_ > 0);) {
      if (next < targets.size()) attempts_.spawn(attempt(targets[next++]));
      if (decided() || running_ == 0) continue;
      co_await ended_.waitUntil(loop_,
                                next < targets.size() ? loop_.now() + kNextAddressPause : kNever);
    }
    attempts_.cancel();
    co_return std::move(outcome_);
  }

 private:
  // A refused credential is an answer too.
  bool decided() const { return outcome_.ok() || outcome_.code() == EACCES; }

  Task<> attempt(SocketAddress target) {
    Descriptor socket(::socket(target.storage.ss_family, SOCK_STREAM | kSocketFlags, 0));
    if (!socket ||
        (::connect(socket.get(), target.raw(), target.size) != 0 && errno != EINPROGRESS)) {
      outcome_ = Error{EHOSTUNREACH, systemError("cannot reach " + name_).message};
      co_return;
    }
    ++running_;
    auto stream = co_await tls_.secure(std::move(socket), TlsContext::Side::kCaller, name_);
    --running_;
    if (!decided()) outcome_ = std::move(stream);
    ended_.wakeAll();
  }

  SystemLoop& loop_;
  TlsContext& tls_;
  const std::string name_;
  Result<std::unique_ptr<Stream>> outcome_ = Error{EHOSTUNREACH};
  size_t running_ = 0;
  WaitList ended_;
  TaskGroup attempts_;
};

}  // namespace

Task<Result<std::unique_ptr<Stream>>> TlsNetwork::connect(std::string address) {
  const Address parsed = CO_TRY(Address::parse(address));
  std::vector<SocketAddress> targets = CO_TRY(co_await resolveOn(resolvers_, parsed));
  AddressRace race(loop_, tls_, std::move(address));
  co_return co_await race.run(std::move(targets));
}

Result<std::unique_ptr<Listener>> TlsNetwork::listen(const std::string& address) {
  Address name = TRY(Address::parse(address));
  std::vector<ListeningSocket> sockets = TRY(listenOn(name, OwnName::kEveryInterface));
  const Address& bound = sockets.front().bound;
  name.port = bound.port;
  const bool everywhere = bound.host == "0.0.0.0" || bound.host == "::";
  if (everywhere && resolveAddress(name, Lookup::kNumericOnly)) name.host = hostName();
  return std::unique_ptr<Listener>(
      std::make_unique<TlsListener>(loop_, tls_, std::move(sockets), name.text(), onStranger));
}

}  // namespace abacus
