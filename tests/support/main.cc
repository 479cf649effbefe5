#if __has_include(<catch2/catch_session.hpp>)
#include <catch2/catch_session.hpp>
#else
#define CATCH_CONFIG_RUNNER
#include <catch2/catch.hpp>
#endif

#include <cstdlib>

int main(int argc, char** argv) {
  setenv("ABACUS_LOG", "off", /*replace=*/0);  // the tests cause faults on purpose
  return Catch::Session().run(argc, argv);
}
