#include <filesystem>

#include "rpc/system/os.h"
#include "rpc/task/bytes.h"
#include "tests/fuzz/targets.h"
#include "tests/support/catch.h"

namespace abacus::fuzz {
namespace {

void replay(const char* name, void (*target)(std::string_view)) {
  const auto folder = std::filesystem::path(ABACUS_FUZZ_CORPUS) / name;
  REQUIRE_FALSE(std::filesystem::is_empty(folder));
  for (const auto& file : std::filesystem::directory_iterator(folder)) {
    CAPTURE(file.path());
    CHECK_NOTHROW(target(*readFile(file.path(), kMiB)));
  }
}

TEST_CASE("servers withstand the corpus of requests") { replay("rpc", rpc); }
TEST_CASE("hosts withstand the corpus of checkpoints") { replay("checkpoints", checkpoints); }
TEST_CASE("servers withstand the corpus of damaged records") { replay("records", records); }
TEST_CASE("each text in the corpus is refused or comes back") { replay("templates", templates); }
TEST_CASE("no change in the corpus forges a credential") { replay("credentials", credentials); }

}  // namespace
}  // namespace abacus::fuzz
