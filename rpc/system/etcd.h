#pragma once

#include <memory>

#include "rpc/system/loop.h"
#include "rpc/task/coordinator.h"

namespace abacus {

struct EtcdConfig {
  // Of the members, as http://HOST:PORT or https://HOST:PORT.
  std::vector<std::string> urls;
  // Put before every key.
  std::string prefix = "/abacus/";
  // PEM files. With no authority, the system's are trusted.
  std::string authorityPath;
  std::string certificatePath;
  std::string keyPath;
  // A file that holds NAME:PASSWORD.
  std::string loginPath;
};

// A Coordinator on etcd's JSON gateway. It reads the files, but makes no connection yet.
Result<std::unique_ptr<Coordinator>> openEtcd(SystemLoop& loop, EtcdConfig config);

}  // namespace abacus
