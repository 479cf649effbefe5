#include "rpc/task/bytes.h"

#include <algorithm>

namespace abacus {

Bytes Bytes::allocate(size_t size) {
  Bytes bytes;
  if (size == 0) return bytes;
  bytes.start_.reset(new char[size], [](const char* buffer) { delete[] buffer; });
  bytes.size_ = size;
  return bytes;
}

Bytes Bytes::copyOf(std::string_view text) {
  Bytes bytes = allocate(text.size());
  std::copy(text.begin(), text.end(), bytes.writable());
  return bytes;
}

Bytes Bytes::slice(size_t offset, size_t length) const {
  Bytes part;
  if (offset >= size_ || length == 0) return part;
  part.start_ = std::shared_ptr<char>(start_, start_.get() + offset);
  part.size_ = std::min(length, size_ - offset);
  return part;
}

Chain Chain::zeros(size_t size) {
  static const Bytes kZeros = Bytes::copyOf(std::string(256 * kKiB, '\0'));
  Chain chain;
  while (chain.size() < size) chain.append(kZeros.slice(0, size - chain.size()));
  return chain;
}

void Chain::append(Bytes bytes) {
  if (bytes.empty()) return;
  size_ += bytes.size();
  pieces_.push_back(std::move(bytes));
}

void Chain::append(const Chain& other) {
  pieces_.insert(pieces_.end(), other.pieces_.begin(), other.pieces_.end());
  size_ += other.size_;
}

Chain Chain::slice(size_t offset, size_t length) const {
  Chain part;
  for (const Bytes& piece : pieces_) {
    if (part.size() == length) break;
    part.append(piece.slice(offset, length - part.size()));
    offset -= std::min(offset, piece.size());
  }
  return part;
}

void Chain::copyTo(char* target) const {
  for (const Bytes& piece : pieces_) target = std::copy_n(piece.data(), piece.size(), target);
}

Bytes Chain::flatten() const {
  if (pieces_.size() == 1) return pieces_.front();
  Bytes whole = Bytes::allocate(size_);
  copyTo(whole.writable());
  return whole;
}

std::string Chain::toString() const {
  std::string text(size_, '\0');
  copyTo(text.data());
  return text;
}

}  // namespace abacus
