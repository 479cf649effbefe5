#pragma once

#include <optional>
#include <string>
#include <vector>

#include "fs/client/client.h"
#include "volume/access.h"

namespace abacus::library {

// Does for the library what the kernel does for a mount: it resolves paths and checks one user's
// permissions, then calls the client. The errors are those of the system calls.
class Paths {
 public:
  Paths(Client& client, User user, uint32_t umask)
      : client_(client), user_(std::move(user)), umask_(umask) {}

  const User& user() const { return user_; }

  Task<Result<directory::Found>> find(std::string path, bool follow);
  // `stack` is a template's text, or empty.
  Task<Result<std::unique_ptr<OpenFile>>> open(std::string path, int flags, uint32_t mode,
                                               std::string stack);
  Task<Result<std::vector<NamedEntry>>> list(std::string path);
  // A directory, or with `target` a symbolic link.
  Task<Status> make(std::string path, uint32_t mode, std::string target);
  Task<Status> remove(std::string path, bool directory);
  Task<Status> rename(std::string from, std::string to);
  Task<Status> link(std::string existing, std::string path);
  Task<Status> changeMode(std::string path, uint32_t mode);
  Task<Status> setTemplate(std::string path, std::string stack);
  Task<Status> makeView(std::string source, std::string path, std::vector<filter::Spec> filters);

 private:
  // A path's last name, which need not exist.
  struct Place {
    directory::Found parent;
    // Empty if the path ends in the root, "." or "..".
    std::string name;
    std::optional<directory::Found> entry;
    bool endsInSlash = false;
  };

  // Whether a last name that is a symbolic link is followed.
  enum class Follow { kNever, kAlways, kUnlessSlashed };

  Task<Result<Place>> resolve(std::string path, Follow follow);
  Status checkNew(const Place& place, bool directory) const;
  Status checkRemovable(const Place& place) const;
  directory::Create creation(const Place& place, uint32_t mode) const;
  Task<Result<std::unique_ptr<OpenFile>>> openExisting(directory::Found found, int flags,
                                                       std::optional<Template> stack);

  Client& client_;
  const User user_;
  const uint32_t umask_;
};

}  // namespace abacus::library
