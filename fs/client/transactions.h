#pragma once

#include <map>
#include <memory>
#include <set>

#include "fs/client/names.h"
#include "fs/client/version_calls.h"
#include "volume/alias.h"

namespace abacus {

class Transactions;

// A private fork of a directory, which only this client can reach: as the entry name() of that
// directory, which is not listed. Destroying it aborts it. It must not outlive its client.
class OpenTransaction {
 public:
  OpenTransaction(Transactions& owner, versions::Actor actor, InodeId directory, InodeId root,
                  std::string name);
  OpenTransaction(const OpenTransaction&) = delete;
  ~OpenTransaction();

  const std::string& name() const { return name_; }
  InodeId root() const { return root_; }
  // Both end it, whatever comes of them. It has changed nothing unless the outcome is `applied`.
  Task<Result<versions::Outcome>> commit();
  Task<> abort();

 private:
  friend class Transactions;

  bool hasRoom();
  Task<Result<versions::Outcome>> merge();

  Transactions& owner_;
  const versions::Actor actor_;
  const InodeId directory_;
  const InodeId root_;
  const std::string name_;
  bool ended_ = false;
  // The errno of a write that was accepted and then lost, or 0.
  int lost_ = 0;
  // What it has read of the inodes that it began with. See versions::Reads.
  std::set<InodeId> inodes_;
  std::set<std::pair<InodeId, std::string>> names_;
  std::set<InodeId> listed_;
  bool everything_ = false;
};

// A client's transactions, and what each has read. Only a lookup leads to an inode, so its record
// and data count as read from then on.
class Transactions {
 public:
  static constexpr std::string_view kNamePrefix = ".transaction-";

  Transactions(Metadata& metadata, VersionCalls& calls, Names& names)
      : metadata_(metadata), calls_(calls), names_(names) {}
  void stop() { aborts_.cancel(); }

  Task<Result<std::unique_ptr<OpenTransaction>>> begin(versions::Actor actor, InodeId directory);
  bool anyOpen() const { return !byName_.empty(); }
  // None unless a transaction goes by that name.
  InodeId rootAt(InodeId directory, const std::string& name) const;

  // Whether what is found in the directory must be noted. A console must then let no entry's
  // attributes be seen without a lookup.
  static bool isWatched(InodeId directory) { return isAlias(directory, AliasKind::kPrivate); }
  // `found` is none if the name does not exist.
  void noteLookup(InodeId directory, const std::string& name, InodeId found);
  void noteListed(InodeId directory);
  // Its transaction then fails, since many programs never look at what close() says.
  void noteLostWrite(InodeId inode, int code);

 private:
  friend class OpenTransaction;

  OpenTransaction* watching(InodeId directory) const;
  void forget(const OpenTransaction& transaction);
  Task<> abort(versions::Actor actor, InodeId root);

  Metadata& metadata_;
  VersionCalls& calls_;
  Names& names_;
  std::map<std::pair<InodeId, std::string>, OpenTransaction*> byName_;
  // By the upper halves of their aliases, as far as they have been met.
  std::map<uint32_t, OpenTransaction*> byPrefix_;
  TaskGroup aborts_;
};

}  // namespace abacus
