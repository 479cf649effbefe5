#pragma once

#include <optional>
#include <string>

#include "tools/output/json.h"
#include "volume/cache_report.h"

// How status, top and explain show a client's caches.
namespace abacus::tools {

// Each line ends with a newline.
std::string sourcesLine(const ReadSources& read);
std::string cacheLines(const CacheReport& caches);

// What is not there is null.
Json sourcesAsJson(const std::optional<ReadSources>& read);
Json cachesAsJson(const std::optional<CacheReport>& caches);

}  // namespace abacus::tools
