#pragma once

#include <string_view>

// Each takes any bytes. A finding ends the process, or throws std::runtime_error.
namespace abacus::fuzz {

void rpc(std::string_view bytes);
void checkpoints(std::string_view bytes);
void records(std::string_view bytes);
void templates(std::string_view bytes);
void credentials(std::string_view bytes);

}  // namespace abacus::fuzz
