#pragma once

#include <stdexcept>
#include <string>

namespace abacusfs {

// What every call throws when it fails. what() names the path and the cause.
class Error : public std::runtime_error {
 public:
  Error(int code, const std::string& message) : std::runtime_error(message), code_(code) {}
  ~Error() override;

  // An errno: the one that the system call of the same name would give, if there is one.
  int code() const noexcept { return code_; }

 private:
  int code_;
};

}  // namespace abacusfs
