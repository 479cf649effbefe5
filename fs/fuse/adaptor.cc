#include "fs/fuse/adaptor.h"

namespace abacus::fuse {
namespace {

constexpr size_t kRequestBufferBytes = kMiB + 4 * kKiB;
constexpr unsigned kBackgroundRequests = 256;

void negotiate(void* /*adaptor*/, fuse_conn_info* connection) {
  connection->want |=
      connection->capable & (FUSE_CAP_POSIX_ACL | FUSE_CAP_DONT_MASK | FUSE_CAP_AUTO_INVAL_DATA |
                             FUSE_CAP_CACHE_SYMLINKS | FUSE_CAP_PARALLEL_DIROPS |
                             FUSE_CAP_EXPORT_SUPPORT | FUSE_CAP_IOCTL_DIR);
  // Without atomic O_TRUNC, the kernel clears set-id bits when it truncates.
  connection->want &= ~static_cast<unsigned>(FUSE_CAP_ATOMIC_O_TRUNC | FUSE_CAP_HANDLE_KILLPRIV |
                                             FUSE_CAP_SPLICE_READ | FUSE_CAP_WRITEBACK_CACHE);
  connection->max_write = kMiB;
  connection->max_background = kBackgroundRequests;
  connection->congestion_threshold = kBackgroundRequests;
  connection->time_gran = 1;
}

}  // namespace

fuse_lowlevel_ops Adaptor::operations() {
  fuse_lowlevel_ops table{};
  table.init = negotiate;
  addNameOperations(table);
  addAttributeOperations(table);
  addDirectoryOperations(table);
  addFileOperations(table);
  addWriteOperations(table);
  addLockOperations(table);
  addFilterOperations(table);
  return table;
}

void Adaptor::attach(fuse_session* kernel) {
  pages_.emplace(loop_, client_, kernel);
  cache_.emplace(client_, kernel, *pages_, mount_.flags());
  mapped_.emplace(loop_, mount_, *pages_);
}

Task<> Adaptor::collectWrites() {
  co_await mapped_->collectStores();
  std::vector<InodeId> held;
  held.reserve(heldWrites_.size());
  for (const auto& [inode, write] : heldWrites_) held.push_back(inode);
  for (const InodeId inode : held) co_await applyHeldWrite(inode);
}

Task<> Adaptor::drain() {
  mapped_->stop();
  co_await moved_.drain();
  co_await pages_->drain();
}

Adaptor& Adaptor::of(fuse_req_t request) {
  return *static_cast<Adaptor*>(fuse_req_userdata(request));
}

FileRef Adaptor::fileOf(fuse_req_t request, const fuse_file_info* info) {
  return of(request).files_.at(info->fh);
}

Bytes& Adaptor::requestBuffer() {
  if (requestBuffer_.empty()) requestBuffer_ = Bytes::allocate(kRequestBufferBytes);
  return requestBuffer_;
}

void Adaptor::stop() {
  calls_.cancel();
  heldWrites_.clear();
  files_.clear();
  directories_.clear();
  client_.attach(nullptr);
}

}  // namespace abacus::fuse
