#include "rpc/task/result.h"

#include <cstdlib>
#include <system_error>

#include "rpc/task/log.h"
#include "rpc/task/text.h"

namespace abacus {

std::string Error::describe() const {
  return message.empty() ? std::generic_category().message(code) : message;
}

Error systemError(std::string_view what) {
  const int code = errno;
  return Error{code, concat(what, ": ", std::generic_category().message(code))};
}

void panic(std::string_view why) {
  writeLog(Severity::kFatal, why);
  std::abort();
}

}  // namespace abacus
