#pragma once

#include <cstdint>
#include <memory>
#include <span>
#include <string>

#include "rpc/task/bytes.h"
#include "rpc/task/identity.h"
#include "rpc/task/result.h"
#include "rpc/task/task.h"

namespace abacus {

// A byte stream to a peer that has proved it belongs to the volume. One task may read while
// another writes. Destroying the stream closes it.
class Stream {
 public:
  virtual ~Stream() = default;

  virtual const Identity& peer() const = 0;
  // Reads at least one byte, or returns 0 once the peer has closed the stream or its process died.
  virtual Task<Result<size_t>> read(std::span<char> buffer) = 0;
  virtual Task<Status> write(Chain data) = 0;
};

class Listener {
 public:
  virtual ~Listener() = default;

  // HOST:PORT, with the port that was chosen if 0 was asked for.
  virtual const std::string& address() const = 0;
  // The next peer to finish its handshake. Strangers never get this far.
  virtual Task<std::unique_ptr<Stream>> accept() = 0;
};

// Addresses are HOST:PORT, or [HOST]:PORT for IPv6. Errors carry a message that names the cause.
class Network {
 public:
  virtual ~Network() = default;
  // What peers are told of this node.
  virtual const Identity& identity() = 0;

  // Has no deadline of its own. EACCES if either side refuses the other's credential.
  virtual Task<Result<std::unique_ptr<Stream>>> connect(std::string address) = 0;
  virtual Result<std::unique_ptr<Listener>> listen(const std::string& address) = 0;
};

}  // namespace abacus
