#pragma once

#include <string>
#include <vector>

#include "volume/report.h"

namespace abacus::tools {

// status_text.cc. Names are escaped, and long lists are cut short.
std::string statusAsText(const StatusReport& report);
// Its first lines and its last table.
std::string summaryLines(const StatusReport& report);
std::string moveTable(const StatusReport& report);
std::string placeOf(const std::string& host);
// The mount itself, and then any others.
std::vector<const ClientReport*> clientsOf(const StatusReport& report);
// The path, after the client's name if the report covers several.
std::string labelOf(const StatusReport& report, const ClientReport& client,
                    const std::string& path);
const char* stateOf(const ServerInfo& server);
const char* activityOf(const MoveProgress& moves);

// status_json.cc
std::string statusAsJson(const StatusReport& report);

}  // namespace abacus::tools
