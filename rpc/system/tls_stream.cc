#include "rpc/system/tls_stream.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <openssl/err.h>
#include <openssl/ssl.h>
#include <sys/socket.h>

#include <algorithm>
#include <array>
#include <cstring>

#include "rpc/task/text.h"

namespace abacus {
namespace {

constexpr size_t kTlsRecordBytes = 16 * kKiB;
// Holds 16 sealed records, and an alert besides.
constexpr size_t kTlsBufferBytes = 260 * kKiB;
constexpr size_t kTlsSealingRoom = kTlsRecordBytes + kKiB;
constexpr size_t kMostSpareTlsBuffers = 8;
// In TLS 1.3 the caller's handshake ends before the listener has judged its certificate, so the
// listener says that it has with this byte.
constexpr std::string_view kTlsGreeting = "A";

using TlsBlock = std::array<char, kTlsBufferBytes>;

// Cuts a Chain into records. Only small pieces are copied, to share one.
class RecordCutter {
 public:
  explicit RecordCutter(const Chain& data) : next_(data.pieces().begin()), left_(data.size()) {}

  bool done() const { return left_ == 0; }

  std::string_view cut(std::span<char, kTlsRecordBytes> scratch) {
    const size_t size = std::min(left_, kTlsRecordBytes);
    std::string_view part = take(size);
    if (part.size() == size) return part;
    for (size_t filled = 0;; part = take(size - filled)) {
      std::memcpy(scratch.data() + filled, part.data(), part.size());
      filled += part.size();
      if (filled == size) return {scratch.data(), size};
    }
  }

 private:
  std::string_view take(size_t most) {
    if (piece_.empty()) piece_ = (next_++)->view();
    const std::string_view part = piece_.substr(0, most);
    piece_.remove_prefix(part.size());
    left_ -= part.size();
    return part;
  }

  std::vector<Bytes>::const_iterator next_;
  std::string_view piece_;
  size_t left_;
};

bool isCertificateAlert(int reason) {
  const int alert = reason - SSL_AD_REASON_OFFSET;
  return (alert >= SSL_AD_BAD_CERTIFICATE && alert <= SSL_AD_CERTIFICATE_UNKNOWN) ||
         alert == SSL_AD_UNKNOWN_CA || alert == SSL_AD_ACCESS_DENIED ||
         alert == SSL_AD_DECRYPT_ERROR || alert == SSL_AD_CERTIFICATE_REQUIRED;
}

}  // namespace

struct TlsContext::Shared {
  SystemLoop& loop;
  Credential credential;
  std::unique_ptr<SSL_CTX, decltype(&SSL_CTX_free)> ssl;
  std::unique_ptr<BIO_METHOD, decltype(&BIO_meth_free)> transport;
  std::vector<std::unique_ptr<TlsBlock>> spareBlocks;
};

// Ciphertext on its way in or out. It holds memory only while it holds bytes.
class TlsContext::Buffer {
 public:
  explicit Buffer(Shared& shared) : spare_(shared.spareBlocks) {}

  bool empty() const { return start_ == end_; }
  std::string_view content() const { return {block_->data() + start_, end_ - start_}; }

  std::span<char> room() {
    if (!block_ && spare_.empty()) block_ = std::make_unique_for_overwrite<TlsBlock>();
    if (!block_) {
      block_ = std::move(spare_.back());
      spare_.pop_back();
    }
    return std::span(*block_).subspan(end_);
  }
  void filled(size_t count) { end_ += count; }

  void consumed(size_t count) {
    start_ += count;
    if (!empty()) return;
    start_ = end_ = 0;
    if (spare_.size() < kMostSpareTlsBuffers) spare_.push_back(std::move(block_));
    block_.reset();
  }

 private:
  std::vector<std::unique_ptr<TlsBlock>>& spare_;
  std::unique_ptr<TlsBlock> block_;
  size_t start_ = 0;
  size_t end_ = 0;
};

// OpenSSL reads and writes the two buffers, so that one system call moves many records. Its own
// read-ahead is no substitute: it shifts all that is left after each record.
class TlsContext::TlsStream final : public Stream {
 public:
  TlsStream(Shared& shared, Descriptor socket)
      : loop_(shared.loop),
        socket_(std::move(socket)),
        watch_(loop_.watch(socket_.get())),
        input_(shared),
        output_(shared),
        ssl_(SSL_new(shared.ssl.get()), SSL_free) {
    BIO* transport = BIO_new(shared.transport.get());
    require(ssl_ && transport != nullptr, "OpenSSL is out of memory");
    BIO_set_data(transport, this);
    BIO_set_init(transport, 1);
    SSL_set_bio(ssl_.get(), transport, transport);
  }

  static BIO_METHOD* makeTransport() {
    BIO_METHOD* method = BIO_meth_new(BIO_TYPE_SOURCE_SINK, "abacus");
    BIO_meth_set_read(method, [](BIO* bio, char* target, int size) {
      const size_t count = of(bio).takeCiphertext({target, static_cast<size_t>(size)});
      BIO_clear_retry_flags(bio);
      if (count == 0) BIO_set_retry_read(bio);
      return count == 0 ? -1 : static_cast<int>(count);
    });
    BIO_meth_set_write(method, [](BIO* bio, const char* source, int size) {
      Buffer& output = of(bio).output_;
      if (output.room().size() < static_cast<size_t>(size)) return -1;
      std::memcpy(output.room().data(), source, size);
      output.filled(size);
      return size;
    });
    BIO_meth_set_ctrl(
        method, [](BIO*, int command, long, void*) { return command == BIO_CTRL_FLUSH ? 1L : 0L; });
    return method;
  }

  Task<Status> handshake(Side side, std::string peerAddress) {
    SSL* ssl = ssl_.get();
    side == Side::kCaller ? SSL_set_connect_state(ssl) : SSL_set_accept_state(ssl);
    for (;;) {
      ERR_clear_error();
      const int outcome = SSL_do_handshake(ssl);
      const bool waiting = SSL_get_error(ssl, outcome) == SSL_ERROR_WANT_READ;
      if (outcome != 1 && !waiting) noteTlsFailure();
      co_await flush();  // after a failure, the alert
      if (failure_ || ended_) co_return handshakeError(peerAddress);
      if (outcome == 1) break;
      if (!watch_->mayHaveInput()) co_await watch_->readable();
    }
    Result<Identity> identity = Credential::identityIn(SSL_get0_peer_certificate(ssl));
    if (!identity) {
      co_return Error{EACCES, concat("the credential of ", peerAddress,
                                     " is unusable: ", identity.error().message)};
    }
    peer_ = identity.take();

    if (side == Side::kListener) co_return co_await write(Bytes::copyOf(kTlsGreeting));
    char greeting = 0;
    const Result<size_t> count = co_await read({&greeting, 1});
    if (!count || greeting != kTlsGreeting[0]) co_return handshakeError(peerAddress);
    co_return Done{};
  }

  const Identity& peer() const override { return peer_; }

  Task<Result<size_t>> read(std::span<char> buffer) override {
    for (;;) {
      const size_t count = unseal(buffer);
      if (count > 0) co_return count;
      if (failure_) co_return *failure_;
      if (ended_) co_return size_t{0};
      co_await watch_->readable();
    }
  }

  Task<Status> write(Chain data) override {
    for (RecordCutter records(data); !records.done();) {
      seal(records);
      co_await flush();
      if (failure_) co_return *failure_;
      if (peerGone_) co_return Error{EPIPE, "the peer closed the connection"};
    }
    loop_.expectWork();  // a reply, or the next request
    co_return Done{};
  }

 private:
  static TlsStream& of(BIO* bio) { return *static_cast<TlsStream*>(BIO_get_data(bio)); }

  size_t takeCiphertext(std::span<char> target) {
    if (input_.empty() && !ended_ && !failure_ && watch_->mayHaveInput()) receive();
    if (input_.empty()) return 0;
    const size_t count = input_.content().copy(target.data(), target.size());
    input_.consumed(count);
    return count;
  }

  void receive() {
    const std::span<char> room = input_.room();
    const ssize_t count = recv(socket_.get(), room.data(), room.size(), 0);
    const int code = count < 0 ? errno : 0;
    if (count < static_cast<ssize_t>(room.size())) watch_->drained();
    if (count > 0) return input_.filled(count);
    input_.consumed(0);
    if (code == 0 || code == ECONNRESET) {
      ended_ = true;
    } else if (code != EAGAIN) {
      failure_ = Error{code};
    }
  }

  size_t unseal(std::span<char> buffer) {
    size_t filled = 0;
    while (filled < buffer.size() && !tlsFailed_) {
      size_t count = 0;
      if (SSL_read_ex(ssl_.get(), buffer.data() + filled, buffer.size() - filled, &count) == 1) {
        filled += count;
        continue;
      }
      if (SSL_want_read(ssl_.get())) break;
      if (SSL_get_error(ssl_.get(), 0) == SSL_ERROR_ZERO_RETURN) {
        ended_ = true;
        break;
      }
      noteTlsFailure();
    }
    return filled;
  }

  void seal(RecordCutter& records) {
    std::array<char, kTlsRecordBytes> scratch;
    while (!records.done() && !failure_ && output_.room().size() >= kTlsSealingRoom) {
      const std::string_view record = records.cut(scratch);
      if (SSL_write(ssl_.get(), record.data(), static_cast<int>(record.size())) <= 0) {
        noteTlsFailure();
      }
    }
  }

  Task<> flush() {
    while (!output_.empty()) {
      const std::string_view bytes = output_.content();
      const ssize_t count = send(socket_.get(), bytes.data(), bytes.size(), MSG_NOSIGNAL);
      if (count >= 0) {
        output_.consumed(count);
      } else if (errno == EAGAIN) {
        co_await watch_->writable();
      } else {
        peerGone_ = errno == EPIPE || errno == ECONNRESET;
        if (!peerGone_ && !failure_) failure_ = Error{errno};
        output_.consumed(bytes.size());
      }
    }
  }

  void noteTlsFailure() {
    const auto code = ERR_peek_last_error();
    const char* reason = ERR_reason_error_string(code);
    failure_ = Error{isCertificateAlert(ERR_GET_REASON(code)) ? EACCES : EPROTO,
                     concat("TLS: ", reason != nullptr ? reason : "failed")};
    tlsFailed_ = true;
    ERR_clear_error();
  }

  Error handshakeError(const std::string& peerAddress) const {
    if (SSL_get_verify_result(ssl_.get()) != X509_V_OK) {
      return {EACCES, concat(peerAddress, " belongs to another volume than this credential; use ",
                             "a credential of the same volume")};
    }
    const Error cause = failure_.value_or(Error{ECONNRESET, "it hung up during the handshake"});
    if (cause.code == EACCES) {
      return {EACCES, concat(peerAddress, " refused this credential (", cause.message, ")")};
    }
    if (cause.code == EPROTO) {
      return {EPROTO, concat(peerAddress, " does not speak AbacusFS (", cause.describe(), ")")};
    }
    return {cause.code, concat("cannot reach ", peerAddress, ": ", cause.describe())};
  }

  SystemLoop& loop_;
  Descriptor socket_;
  std::unique_ptr<SystemLoop::Watch> watch_;
  Buffer input_;
  Buffer output_;
  std::unique_ptr<SSL, decltype(&SSL_free)> ssl_;
  Identity peer_;

  // The peer will send no more.
  bool ended_ = false;
  // The peer will read no more.
  bool peerGone_ = false;
  bool tlsFailed_ = false;
  std::optional<Error> failure_;
};

TlsContext::TlsContext(SystemLoop& loop, const Credential& credential)
    : shared_(new Shared{loop,
                         credential,
                         {SSL_CTX_new(TLS_method()), SSL_CTX_free},
                         {TlsStream::makeTransport(), BIO_meth_free}}) {
  SSL_CTX* context = shared_->ssl.get();
  const char* ciphers =
      "TLS_AES_128_GCM_SHA256:TLS_AES_256_GCM_SHA384:TLS_CHACHA20_POLY1305_SHA256";
  require(context != nullptr && SSL_CTX_set_min_proto_version(context, TLS1_3_VERSION) == 1 &&
              SSL_CTX_set_ciphersuites(context, ciphers) == 1,
          "OpenSSL does not offer TLS 1.3");
  SSL_CTX_set_num_tickets(context, 0);
  SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
  SSL_CTX_set_mode(context, SSL_MODE_NO_AUTO_CHAIN);
  SSL_CTX_set_verify(context, SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, nullptr);
  SSL_CTX_set_verify_depth(context, 0);
  // The endpoint checks the expiry, as it must on live connections too, and can tell the peer why.
  X509_VERIFY_PARAM_set_flags(SSL_CTX_get0_param(context), X509_V_FLAG_NO_CHECK_TIME);
  credential.installIn(context);
}

TlsContext::~TlsContext() = default;

const Identity& TlsContext::identity() {
  if (std::optional<Credential> renewed = shared_->credential.renewal()) {
    shared_->credential = std::move(*renewed);
    shared_->credential.installIn(shared_->ssl.get());
  }
  return shared_->credential.identity();
}

Task<Result<std::unique_ptr<Stream>>> TlsContext::secure(Descriptor socket, Side side,
                                                         std::string peerAddress) {
  identity();  // which takes up a renewal
  const int on = 1;
  setsockopt(socket.get(), IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
  auto stream = std::make_unique<TlsStream>(*shared_, std::move(socket));
  CO_TRY(co_await stream->handshake(side, std::move(peerAddress)));
  co_return std::unique_ptr<Stream>(std::move(stream));
}

}  // namespace abacus
