#include "tools/daemon/etcd_options.h"

#include "rpc/system/address.h"
#include "rpc/task/log.h"

namespace abacus::tools {
namespace {

// What follows the scheme. An error does not repeat the URL, which could hold a password.
Result<Address> addressIn(const std::string& url) {
  const bool known = url.starts_with("http://") || url.starts_with("https://");
  Result<Address> address = Address::parse(known ? url.substr(url.find("//") + 2) : "");
  if (!address) return Error{EINVAL, "each URL must be https://HOST:PORT or http://HOST:PORT"};
  return address;
}

Accept urlsInto(std::vector<std::string>& target) {
  return [&target](const std::string& value) -> Status {
    target = split(value, ',');
    if (target.empty()) target = {value};
    for (std::string& url : target) {
      if (url.ends_with('/')) url.pop_back();
      TRY(addressIn(url));
    }
    return Done{};
  };
}

}  // namespace

std::vector<Parameter> etcdParameters(EtcdConfig& target) {
  using enum Parameter::Count;
  return {
      {"--etcd", kOptional, urlsInto(target.urls),
       "Be a candidate for manager, on this etcd cluster", "URL[,...]"},
      {"--etcd-ca", kOptional, into(target.authorityPath),
       "The authority that signed etcd's certificates", "FILE"},
      {"--etcd-cert", kOptional, into(target.certificatePath), "A client certificate for etcd",
       "FILE"},
      {"--etcd-key", kOptional, into(target.keyPath), "Its private key", "FILE"},
      {"--etcd-login", kOptional, into(target.loginPath), "A file with NAME:PASSWORD for etcd",
       "FILE"},
      {"--etcd-prefix", kOptional, into(target.prefix),
       concat("Where in etcd the volume keeps its keys (default: ", target.prefix, ")"), "PREFIX"}};
}

Status checkEtcdOptions(const EtcdConfig& config) {
  const bool hasTls = !(config.authorityPath + config.certificatePath + config.keyPath).empty();
  if (config.urls.empty() &&
      (hasTls || !config.loginPath.empty() || config.prefix != EtcdConfig().prefix)) {
    return Error{EINVAL, "the --etcd-* options need --etcd"};
  }
  if (!config.keyPath.empty() && config.certificatePath.empty())
    return Error{EINVAL, "--etcd-key needs --etcd-cert"};
  for (const std::string& url : config.urls) {
    if (url.starts_with("https")) continue;
    if (hasTls) return Error{EINVAL, concat("--etcd-ca and --etcd-cert need https://, not ", url)};
    const std::string host = addressIn(url)->host;
    if (host == "localhost" || host == "::1") continue;
    if (host.starts_with("127.") && host.find_first_not_of("0123456789.") == std::string::npos)
      continue;
    logWarning("anyone who can reach ", url,
               " can read and change the volume's metadata; use https://");
  }
  return Done{};
}

}  // namespace abacus::tools
