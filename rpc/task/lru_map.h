#pragma once

#include <cstddef>
#include <unordered_map>

#include "rpc/task/ring.h"

namespace abacus {

// A map that forgets its least recently used entry when it is full.
template <typename Key, typename Value, typename Hash = std::hash<Key>>
class LruMap {
 public:
  explicit LruMap(size_t capacity) : capacity_(capacity) {}

  // Null if absent. Good until the next use of operator[].
  Value* find(const Key& key) {
    const auto found = entries_.find(key);
    if (found == entries_.end()) return nullptr;
    leastRecent_.append(found->second);
    return &found->second.value;
  }

  Value& operator[](const Key& key) {
    if (Value* value = find(key)) return *value;
    if (entries_.size() >= capacity_) {
      const Key oldest = static_cast<Entry&>(leastRecent_.next()).key;
      entries_.erase(oldest);
    }
    Entry& entry = entries_[key];
    entry.key = key;
    leastRecent_.append(entry);
    return entry.value;
  }

  void erase(const Key& key) { entries_.erase(key); }

 private:
  struct Entry : RingNode {
    Key key{};
    Value value{};
  };

  size_t capacity_;
  RingNode leastRecent_;
  std::unordered_map<Key, Entry, Hash> entries_;
};

}  // namespace abacus
