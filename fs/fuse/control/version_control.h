#pragma once

#include "fs/fuse/control/protocol.h"
#include "rpc/system/os.h"
#include "rpc/wire/codec.h"
#include "volume/protocol/versions.h"

// How a command asks about snapshots, forks, transactions and quotas, through a directory that it
// has open in a mount. As in control.h, the calls block.
namespace abacus::control {

// Takes a verb, a NUL and an encoded request, and gives the first part of the encoded reply. A verb
// is the name of a request in volume/protocol/versions.h, or one of the three below.
constexpr unsigned kAskVersions = _IOWR(0xAB, 0x43, FilterPacket);
constexpr unsigned kReadVersions = _IOR(0xAB, 0x44, FilterPacket);

// Gives the name under which the directory has the transaction. Closing the directory aborts it.
constexpr std::string_view kBeginVerb = "begin";
// Gives a versions::Outcome.
constexpr std::string_view kCommitVerb = "commit";
constexpr std::string_view kAbortVerb = "abort";

class Directory {
 public:
  static Result<Directory> open(const std::string& path);

  const std::string& path() const { return path_; }
  InodeId inode() const { return inode_; }
  // EXDEV unless they are in one mount.
  Status checkSameMount(const Directory& other) const;

  // Errors start with the path.
  template <typename Request>
  Result<typename Request::Reply> ask(Request request) const {
    request.directory = inode_;
    const std::string reply = TRY(ask(Request::kName, encodeRecord(request)));
    return decodeRecord<typename Request::Reply>(reply);
  }
  Result<std::string> ask(std::string_view verb, std::string_view body) const;

 private:
  Directory(std::string path, Descriptor descriptor, dev_t device, InodeId inode)
      : path_(std::move(path)),
        descriptor_(std::move(descriptor)),
        device_(device),
        inode_(inode) {}

  std::string path_;
  Descriptor descriptor_;
  dev_t device_;
  InodeId inode_;
};

}  // namespace abacus::control
